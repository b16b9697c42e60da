using System.Buffers.Binary;
using JobServer.Model;
using JobServer.Shuffle;

namespace JobServer.Worker.SideInputs;

/// <summary>
/// The blocks of a pushed-back part whose elements all wait for side windows with the same end. A part's sections lie end to end in
/// ascending order of that time, and its index lists them. A task can therefore take the sections that are ready, and leave the others
/// where they are. It is a value, so any thread may use it.
/// </summary>
/// <param name="Until">The last instant of the side windows.</param>
/// <param name="Length">The size of the blocks, with their length prefixes.</param>
internal readonly record struct PushbackSection(long Until, long Length, long Elements, long MinTimestamp)
{
    /// <summary>An entry of the index has the four fields, and then their hash. This is part of the checkpoint format.</summary>
    public const int EntryBytes = FieldBytes + sizeof(ulong);

    private const int FieldBytes = 4 * sizeof(long);

    /// <returns>Null if the entry is damaged.</returns>
    public static PushbackSection? Read(ReadOnlySpan<byte> entry)
    {
        if (KeyHash.Of(entry[..FieldBytes]) != BinaryPrimitives.ReadUInt64BigEndian(entry[FieldBytes..]))
        {
            return null;
        }

        var fields = new ByteReader(entry);
        var until = ReadField(ref fields);
        var length = ReadField(ref fields);
        var elements = ReadField(ref fields);
        var minTimestamp = ReadField(ref fields);
        return new PushbackSection(until, length, elements, minTimestamp);
    }

    public void WriteTo(ByteBuffer index)
    {
        foreach (var value in (ReadOnlySpan<long>)[Until, Length, Elements, MinTimestamp])
        {
            BinaryPrimitives.WriteInt64BigEndian(index.Extend(sizeof(long)), value);
        }

        var hash = KeyHash.Of(index.Span[^FieldBytes..]);
        BinaryPrimitives.WriteUInt64BigEndian(index.Extend(sizeof(ulong)), hash);
    }

    private static long ReadField(ref ByteReader fields) => BinaryPrimitives.ReadInt64BigEndian(fields.Read(sizeof(long)));
}
