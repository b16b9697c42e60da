using CsCheck;

namespace JobServer.Testing;

/// <summary>Replaces a few bytes with others. A place beyond the end wraps around, so that any damage fits any bytes.</summary>
public sealed record Edit(int Place, int Removed, byte[] Inserted)
{
    public override string ToString() => $"at {Place}, {Removed} bytes become [{Convert.ToHexString(Inserted)}]";
}

/// <summary>Random damage to stored or sent bytes, for property tests that check that a reader refuses it safely.</summary>
/// <param name="CutAt">If it is not null, the bytes are first cut off at this place.</param>
public sealed record Damage(int? CutAt, Edit[] Edits)
{
    /// <summary>Half of all edits are in the first bytes, where headers are.</summary>
    private static readonly Gen<int> Places = Gen.OneOf(Gen.Int[0, 31], Gen.Int[0, 1 << 20]);

    /// <summary>0xFF makes the longest varints and the largest lengths.</summary>
    private static readonly Gen<byte> Bytes = Gen.Frequency<byte>((2, Gen.Byte), (1, Gen.Const((byte)0xFF)));

    private static readonly Gen<Edit> Overwrites = Gen.Select(Places, Bytes, (place, value) => new Edit(place, 1, [value]));

    private static readonly Gen<Edit> Splices = Gen.Select(
        Places,
        Gen.Int[0, 2],
        Gen.OneOf(Gen.Byte.Array[0, 2], Gen.Const((byte)0xFF).Array[0, 11]),
        (place, removed, inserted) => new Edit(place, removed, inserted));

    /// <summary>The damage that a disk does: bytes change, or one time in four the end is missing too, but nothing moves.</summary>
    public static Gen<Damage> InPlace { get; } = Gen.Select(
        Property.Pick(false, false, false, true),
        Gen.Int[0, 1 << 20],
        Overwrites.Array[1, 3],
        (cut, place, edits) => new Damage(cut ? place : null, edits));

    /// <summary>The damage that a wrong coder does: bytes are also added and left out.</summary>
    public static Gen<Damage> Shifting { get; } = Splices.Array[1, 3].Select(edits => new Damage(null, edits));

    public byte[] ApplyTo(ReadOnlySpan<byte> bytes)
    {
        if (CutAt is { } cut)
        {
            bytes = bytes[..(cut % bytes.Length)];
        }

        List<byte> damaged = [.. bytes];
        foreach (var edit in Edits)
        {
            var at = edit.Place % (damaged.Count + 1);
            damaged.RemoveRange(at, Math.Min(edit.Removed, damaged.Count - at));
            damaged.InsertRange(at, edit.Inserted);
        }

        return [.. damaged];
    }

    public override string ToString()
    {
        var edits = string.Join("; ", Edits.AsEnumerable());
        return CutAt is null ? edits : $"cut at {CutAt}; {edits}";
    }
}
