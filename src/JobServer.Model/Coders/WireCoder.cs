using System.Buffers.Binary;
using System.Runtime.CompilerServices;
using JobServer.Protocol;
using Kind = JobServer.Protocol.CoderShape.Types.Kind;

namespace JobServer.Model.Coders;

/// <summary>Finds where encoded values end, without decoding them or allocating.</summary>
public sealed class WireCoder
{
    /// <summary>The bytes end before the value does. Passing it as a position gives it back, so calls chain.</summary>
    public const int Incomplete = -1;

    private readonly WireCoder[] _parts;
    private readonly bool _takesNoBytes;

    public WireCoder(CoderShape shape)
    {
        Kind = shape.Kind;
        _parts = [.. shape.Parts.Select(part => new WireCoder(part))];
        var expected = Kind switch
        {
            Kind.Kv or Kind.Timer or Kind.WindowedValue => 2,
            Kind.CustomWindow or Kind.Iterable or Kind.StateBackedIterable or Kind.Nullable or Kind.ShardedKey => 1,
            _ => 0,
        };
        if (_parts.Length != expected || !Enum.IsDefined(Kind))
        {
            throw new InvalidDataException($"A {Kind} coder cannot have {_parts.Length} components.");
        }

        _takesNoBytes = Kind == Kind.GlobalWindow || (Kind == Kind.Kv && _parts.All(part => part._takesNoBytes));
    }

    public Kind Kind { get; }

    public IReadOnlyList<WireCoder> Parts => _parts;

    /// <returns>The position after the value that starts at <paramref name="position"/>, or <see cref="Incomplete"/>.</returns>
    /// <exception cref="InvalidDataException">No more bytes could make this a value.</exception>
    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public int Skip(ReadOnlySpan<byte> bytes, int position) =>
        Kind == Kind.LengthPrefixed ? SkipLengthPrefixed(bytes, position) : SkipStructure(bytes, position);

    /// <summary>Skips an iterable of this coder's values.</summary>
    public int SkipMany(ReadOnlySpan<byte> bytes, int position, bool mayBeStateBacked = false)
    {
        var body = SkipFixed(bytes, position, 4);
        if (body < 0)
        {
            return Incomplete;
        }

        long count = BinaryPrimitives.ReadInt32BigEndian(bytes[position..]);
        if (count != -1)
        {
            return SkipCounted(bytes, body, count);
        }

        while ((body = Varint.Read(bytes, body, out count)) >= 0 && count != 0)
        {
            if (count == -1 && mayBeStateBacked)
            {
                return SkipLengthPrefixed(bytes, body);
            }

            body = SkipCounted(bytes, body, count);
        }

        return body;
    }

    /// <summary>Reads an iterable of this coder's values.</summary>
    public List<byte[]> ReadMany(ref ByteReader reader)
    {
        var values = new List<byte[]>();
        long count = reader.ReadInt32();
        var inBlocks = count == -1;
        do
        {
            count = inBlocks ? reader.ReadVarint() : count;
            if (count < 0 || count > (_takesNoBytes ? ushort.MaxValue : reader.Rest.Length))
            {
                throw new InvalidDataException($"An iterable claims {count} elements in {reader.Rest.Length} bytes.");
            }

            for (var i = 0; i < count; i++)
            {
                values.Add(reader.Read(this).ToArray());
            }
        }
        while (inBlocks && count > 0);
        return values;
    }

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    internal static int SkipFixed(ReadOnlySpan<byte> bytes, int position, int count) =>
        position >= 0 && count <= bytes.Length - position ? position + count : Incomplete;

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    private static int SkipLengthPrefixed(ReadOnlySpan<byte> bytes, int position)
    {
        position = Varint.Read(bytes, position, out var length);
        if ((ulong)length > int.MaxValue && position >= 0)
        {
            ThrowBadCount(length);
        }

        return SkipFixed(bytes, position, (int)length);
    }

    private static void ThrowBadCount(long count) => throw new InvalidDataException($"A value claims a length of {count}.");

    private static int SkipFlag(ReadOnlySpan<byte> bytes, int position, out bool set)
    {
        var end = SkipFixed(bytes, position, 1);
        set = end >= 0 && bytes[position] != 0;
        return set && bytes[position] != 1 ? throw new InvalidDataException($"A flag is {bytes[position]}, not 0 or 1.") : end;
    }

    private int SkipCounted(ReadOnlySpan<byte> bytes, int position, long count)
    {
        if (count < 0)
        {
            ThrowBadCount(count);
        }

        for (; count > 0 && position >= 0 && !_takesNoBytes; count--)
        {
            position = Skip(bytes, position);
        }

        return position;
    }

    private int SkipStructure(ReadOnlySpan<byte> bytes, int position)
    {
        switch (Kind)
        {
            case Kind.Varint:
                return Varint.Read(bytes, position, out _);
            case Kind.Kv:
                return _parts[1].Skip(bytes, _parts[0].Skip(bytes, position));
            case Kind.Bool:
                return SkipFlag(bytes, position, out _);
            case Kind.Double:
                return SkipFixed(bytes, position, 8);
            case Kind.GlobalWindow:
                return position;
            case Kind.IntervalWindow:
                return Varint.Read(bytes, SkipFixed(bytes, position, 8), out _);
            case Kind.CustomWindow:
                return _parts[0].Skip(bytes, SkipFixed(bytes, position, 8));
            case Kind.Iterable or Kind.StateBackedIterable:
                return _parts[0].SkipMany(bytes, position, Kind == Kind.StateBackedIterable);
            case Kind.Nullable:
                position = SkipFlag(bytes, position, out var present);
                return present ? _parts[0].Skip(bytes, position) : position;
            case Kind.ShardedKey:
                return _parts[0].Skip(bytes, SkipLengthPrefixed(bytes, position));
            case Kind.Timer:
                position = _parts[1].SkipMany(bytes, SkipLengthPrefixed(bytes, _parts[0].Skip(bytes, position)));
                position = SkipFlag(bytes, position, out var cleared);
                return cleared ? position : Pane.Skip(bytes, SkipFixed(bytes, position, 16));
            default:
                return _parts[0].Skip(bytes, Pane.Skip(bytes, _parts[1].SkipMany(bytes, SkipFixed(bytes, position, 8))));
        }
    }
}
