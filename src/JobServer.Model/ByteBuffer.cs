using System.Buffers.Binary;
using System.Runtime.CompilerServices;

namespace JobServer.Model;

/// <summary>A growing run of bytes in pooled memory. Disposing returns the memory and leaves it empty and usable.</summary>
public sealed class ByteBuffer : IDisposable
{
    private byte[] _array = [];

    public int Length { get; private set; }

    /// <summary>Valid until the next write.</summary>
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

    public void WriteInt32(int value) => BinaryPrimitives.WriteInt32BigEndian(Extend(4), value);

    /// <summary>Writes big-endian with the sign flipped, as Beam does, so that bytes sort as the numbers do.</summary>
    public void WriteTimestamp(long millis) => BinaryPrimitives.WriteInt64BigEndian(Extend(8), millis ^ long.MinValue);

    public void WriteVarint(long value)
    {
        var rest = (ulong)value;
        for (; rest >= 0x80; rest >>= 7)
        {
            WriteByte((byte)(rest | 0x80));
        }

        WriteByte((byte)rest);
    }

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

        var larger = BufferPool.Rent((int)Math.Min(Array.MaxLength, Math.Max(Math.Max(needed, 256), 2L * _array.Length)));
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
