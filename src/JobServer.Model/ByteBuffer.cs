using System.Buffers.Binary;
using System.Runtime.CompilerServices;
using JobServer.Model.Coders;

namespace JobServer.Model;

/// <summary>
/// A growable buffer in pooled memory, with methods that write Beam's encodings of numbers. <see cref="ByteReader"/> reads them back.
/// Disposing returns the memory to the pool, and leaves the buffer empty and usable. It is not thread-safe.
/// </summary>
public sealed class ByteBuffer : IDisposable
{
    private const int MinCapacity = 256;

    private byte[] _array = [];

    public int Length { get; private set; }

    /// <summary>The bytes written so far. The span is valid until the next write, which may move them.</summary>
    public Span<byte> Span => _array.AsSpan(0, Length);

    public void Clear() => Length = 0;

    public void Truncate(int length) => Length = Math.Min(Length, length);

    /// <summary>Lengthens the buffer, and returns the new bytes for the caller to fill.</summary>
    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public Span<byte> Extend(int count)
    {
        if (count > _array.Length - Length)
        {
            Grow(count);
        }

        var added = _array.AsSpan(Length, count);
        Length += count;
        return added;
    }

    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public void Write(ReadOnlySpan<byte> bytes) => bytes.CopyTo(Extend(bytes.Length));

    public void WriteByte(byte value) => Extend(1)[0] = value;

    /// <summary>Writes four bytes, big-endian.</summary>
    public void WriteInt32(int value) => BinaryPrimitives.WriteInt32BigEndian(Extend(sizeof(int)), value);

    /// <summary>Writes a timestamp as <see cref="TimestampCoder"/> describes.</summary>
    public void WriteTimestamp(long millis) => TimestampCoder.Write(Extend(TimestampCoder.Size), millis);

    /// <summary>Writes a number as <see cref="Varint"/> describes.</summary>
    public void WriteVarint(long value)
    {
        var rest = (ulong)value;
        while (rest >= Varint.ContinuationBit)
        {
            WriteByte((byte)(rest | Varint.ContinuationBit));
            rest >>= Varint.BitsPerByte;
        }

        WriteByte((byte)rest);
    }

    /// <summary>Writes the length as a varint, and then the bytes.</summary>
    public void WriteLengthPrefixed(ReadOnlySpan<byte> bytes)
    {
        WriteVarint(bytes.Length);
        Write(bytes);
    }

    public byte[] ToArray() => Span.ToArray();

    public void Dispose()
    {
        Release();
        _array = [];
        Length = 0;
    }

    private void Grow(int count)
    {
        var needed = (long)Length + count;
        if (needed > Array.MaxLength)
        {
            throw FailureException.Fatal("A single value is larger than 2 GB, which Beam's encodings cannot carry.");
        }

        var capacity = Math.Max(needed, Math.Max(MinCapacity, 2L * _array.Length));
        var larger = BufferPool.Rent((int)Math.Min(capacity, Array.MaxLength));
        Span.CopyTo(larger);
        Release();
        _array = larger;
    }

    private void Release()
    {
        if (_array.Length > 0)
        {
            BufferPool.Return(_array);
        }
    }
}
