using System.Buffers.Binary;
using System.Runtime.CompilerServices;
using JobServer.Protocol;
using Kind = JobServer.Protocol.CoderShape.Types.Kind;

namespace JobServer.Model.Coders;

/// <summary>
/// Finds where values of one of Beam's standard coders end, without decoding them or allocating. The runner needs no more than that to
/// move and group elements. The planner gives any other coder a length prefix. Threads may share an instance.
/// </summary>
/// <remarks>
/// The encodings are specified under StandardCoders in
/// https://github.com/apache/beam/blob/master/model/pipeline/src/main/proto/org/apache/beam/model/pipeline/v1/beam_runner_api.proto
/// Beam's standard_coders.yaml has examples of each, which the tests check this class against.
/// </remarks>
public sealed class WireCoder
{
    /// <summary>
    /// The result of a skip if the bytes end before the value does. Every skip returns it when it is given it as the position,
    /// so a caller can skip several values and check only the last result.
    /// </summary>
    public const int Incomplete = -1;

    /// <summary>In place of an iterable's count: batches follow, each after a varint count, until a count of zero.</summary>
    private const int UnknownCount = -1;

    /// <summary>In place of a batch's count: the iterable ends with a token, by which the rest is fetched over the State API.</summary>
    private const int TokenFollows = -1;

    /// <summary>Bounds an iterable of values that take no bytes, whose count the length of the input cannot bound.</summary>
    private const int MaxEmptyValues = ushort.MaxValue;

    private readonly WireCoder[] _parts;
    private readonly bool _takesNoBytes;

    public WireCoder(CoderShape shape)
    {
        Kind = shape.Kind;
        _parts = [.. shape.Parts.Select(part => new WireCoder(part))];
        if (_parts.Length != ComponentCount(Kind) || !Enum.IsDefined(Kind))
        {
            throw new InvalidDataException($"A {Kind} coder cannot have {_parts.Length} components.");
        }

        _takesNoBytes = Kind == Kind.GlobalWindow || (Kind == Kind.Kv && _parts.All(part => part._takesNoBytes));
    }

    public Kind Kind { get; }

    /// <summary>The component coders, in Beam's order.</summary>
    public IReadOnlyList<WireCoder> Parts => _parts;

    /// <returns>The position after the value that starts at <paramref name="position"/>, or <see cref="Incomplete"/>.</returns>
    /// <exception cref="InvalidDataException">No more bytes could make this a value.</exception>
    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public int Skip(ReadOnlySpan<byte> bytes, int position)
    {
        // Strings, bytes and all of an SDK's own coders are length-prefixed, so that case is inlined and avoids the switch.
        return Kind == Kind.LengthPrefixed ? SkipLengthPrefixed(bytes, position) : SkipOtherKind(bytes, position);
    }

    /// <summary>Skips an iterable of this coder's values: ITERABLE in the specification, or STATE_BACKED_ITERABLE.</summary>
    public int SkipIterable(ReadOnlySpan<byte> bytes, int position, bool mayBeStateBacked = false)
    {
        var afterCount = SkipFixed(bytes, position, sizeof(int));
        if (afterCount < 0)
        {
            return Incomplete;
        }

        var count = BinaryPrimitives.ReadInt32BigEndian(bytes[position..]);
        return count == UnknownCount ? SkipBatches(bytes, afterCount, mayBeStateBacked) : SkipValues(bytes, afterCount, count);
    }

    /// <summary>Reads an iterable of this coder's values, and copies each. It must not be state-backed.</summary>
    public List<byte[]> ReadIterable(ref ByteReader reader)
    {
        var values = new List<byte[]>();
        var count = reader.ReadInt32();
        if (count != UnknownCount)
        {
            ReadValues(ref reader, count, values);
            return values;
        }

        while (true)
        {
            var batchCount = reader.ReadVarint();
            if (batchCount == 0)
            {
                return values;
            }

            ReadValues(ref reader, batchCount, values);
        }
    }

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    internal static int SkipFixed(ReadOnlySpan<byte> bytes, int position, int count) =>
        position >= 0 && count <= bytes.Length - position ? position + count : Incomplete;

    private static int ComponentCount(Kind kind) => kind switch
    {
        Kind.Kv or Kind.Timer or Kind.WindowedValue => 2,
        Kind.CustomWindow or Kind.Iterable or Kind.StateBackedIterable or Kind.Nullable or Kind.ShardedKey => 1,
        _ => 0,
    };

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

    /// <summary>This is a method of its own so that the code that formats the message is not inlined with its callers.</summary>
    private static void ThrowBadCount(long count) => throw new InvalidDataException($"A value claims a length of {count}.");

    private static int SkipBool(ReadOnlySpan<byte> bytes, int position, out bool value)
    {
        value = false;
        var end = SkipFixed(bytes, position, 1);
        if (end < 0)
        {
            return Incomplete;
        }

        if (bytes[position] > 1)
        {
            throw new InvalidDataException($"A flag is {bytes[position]}, not 0 or 1.");
        }

        value = bytes[position] == 1;
        return end;
    }

    private void ReadValues(ref ByteReader reader, long count, List<byte[]> values)
    {
        var maxCount = _takesNoBytes ? MaxEmptyValues : reader.Rest.Length;
        if (count < 0 || count > maxCount)
        {
            throw new InvalidDataException($"An iterable claims {count} elements in {reader.Rest.Length} bytes.");
        }

        for (var i = 0; i < count; i++)
        {
            values.Add(reader.Read(this).ToArray());
        }
    }

    private int SkipBatches(ReadOnlySpan<byte> bytes, int position, bool mayBeStateBacked)
    {
        while (true)
        {
            position = Varint.Read(bytes, position, out var count);
            if (position < 0 || count == 0)
            {
                return position;
            }

            if (count == TokenFollows && mayBeStateBacked)
            {
                return SkipLengthPrefixed(bytes, position);
            }

            position = SkipValues(bytes, position, count);
        }
    }

    private int SkipValues(ReadOnlySpan<byte> bytes, int position, long count)
    {
        if (count < 0)
        {
            ThrowBadCount(count);
        }

        // The end of the bytes would never stop a loop over such values, however large a count they claim.
        if (_takesNoBytes)
        {
            return position;
        }

        for (long i = 0; i < count && position >= 0; i++)
        {
            position = Skip(bytes, position);
        }

        return position;
    }

    private int SkipOtherKind(ReadOnlySpan<byte> bytes, int position)
    {
        switch (Kind)
        {
            case Kind.Varint:
                return Varint.Read(bytes, position, out _);
            case Kind.Kv:
                position = _parts[0].Skip(bytes, position);
                return _parts[1].Skip(bytes, position);
            case Kind.Bool:
                return SkipBool(bytes, position, out _);
            case Kind.Double:
                return SkipFixed(bytes, position, sizeof(double));
            case Kind.GlobalWindow:
                return position;
            case Kind.IntervalWindow:
                position = SkipFixed(bytes, position, TimestampCoder.Size);
                return Varint.Read(bytes, position, out _);
            case Kind.CustomWindow:
                position = SkipFixed(bytes, position, TimestampCoder.Size);
                return _parts[0].Skip(bytes, position);
            case Kind.Iterable or Kind.StateBackedIterable:
                return _parts[0].SkipIterable(bytes, position, mayBeStateBacked: Kind == Kind.StateBackedIterable);
            case Kind.Nullable:
                position = SkipBool(bytes, position, out var isPresent);
                return isPresent ? _parts[0].Skip(bytes, position) : position;
            case Kind.ShardedKey:
                // The shard's id comes before the key.
                position = SkipLengthPrefixed(bytes, position);
                return _parts[0].Skip(bytes, position);
            case Kind.Timer:
                return SkipTimer(bytes, position);
            default:
                return SkipWindowedValue(bytes, position);
        }
    }

    /// <summary>
    /// A timer is its key, dynamic tag, windows and clear bit. Unless that bit is set, its fire and hold timestamps and its pane follow.
    /// </summary>
    private int SkipTimer(ReadOnlySpan<byte> bytes, int position)
    {
        var keyCoder = _parts[0];
        var windowCoder = _parts[1];
        position = keyCoder.Skip(bytes, position);
        position = SkipLengthPrefixed(bytes, position);
        position = windowCoder.SkipIterable(bytes, position);
        position = SkipBool(bytes, position, out var isCleared);
        if (isCleared)
        {
            return position;
        }

        position = SkipFixed(bytes, position, 2 * TimestampCoder.Size);
        return Pane.Skip(bytes, position);
    }

    private int SkipWindowedValue(ReadOnlySpan<byte> bytes, int position)
    {
        var valueCoder = _parts[0];
        var windowCoder = _parts[1];
        position = SkipFixed(bytes, position, TimestampCoder.Size);
        position = windowCoder.SkipIterable(bytes, position);
        position = Pane.Skip(bytes, position);
        return valueCoder.Skip(bytes, position);
    }
}
