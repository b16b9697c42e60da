using System.Buffers;
using System.Buffers.Binary;
using JobServer.Model;

namespace JobServer.Harness.Transport;

/// <summary>Cuts a byte stream into gRPC messages. A message that arrived in one piece is not copied.</summary>
internal sealed class FrameReader(long limit) : IDisposable
{
    private const int MaxKept = 32 << 20;

    private byte[] _gathered = [];
    private int _filled;
    private int _length = -1;

    public bool InMessage => _length >= 0;

    /// <summary>Takes bytes off the input, up to the end of the next message, which is valid until the next call.</summary>
    /// <returns>False if more bytes are needed. Only part of a frame header is then left in the input.</returns>
    public bool TryRead(ref ReadOnlySequence<byte> input, out ReadOnlySpan<byte> message)
    {
        message = default;
        if (!InMessage)
        {
            if (_gathered.Length > MaxKept)
            {
                Dispose();
            }

            if (input.Length < Wire.FrameHeader)
            {
                return false;
            }

            var length = ReadHeader(input);
            input = input.Slice(Wire.FrameHeader);
            if (input.FirstSpan.Length >= length)
            {
                message = input.FirstSpan[..length];
                input = input.Slice(length);
                return true;
            }

            if (_gathered.Length < length)
            {
                Dispose();
                _gathered = BufferPool.Rent(length);
            }

            (_length, _filled) = (length, 0);
        }

        var count = (int)Math.Min(input.Length, _length - _filled);
        input.Slice(0, count).CopyTo(_gathered.AsSpan(_filled));
        input = input.Slice(count);
        _filled += count;
        if (_filled < _length)
        {
            return false;
        }

        message = _gathered.AsSpan(0, _length);
        _length = -1;
        return true;
    }

    public void Dispose()
    {
        if (_gathered.Length > 0)
        {
            BufferPool.Return(_gathered);
            _gathered = [];
        }
    }

    private int ReadHeader(in ReadOnlySequence<byte> input)
    {
        Span<byte> header = stackalloc byte[Wire.FrameHeader];
        input.Slice(0, Wire.FrameHeader).CopyTo(header);
        if (header[0] != 0)
        {
            throw new InvalidDataException("A message is compressed, or is not a gRPC frame.");
        }

        var length = BinaryPrimitives.ReadUInt32BigEndian(header[1..]);
        return length <= Math.Min(limit, Array.MaxLength) ? (int)length : throw new MessageTooLargeException(length);
    }
}

internal sealed class MessageTooLargeException(long length) : Exception($"A message of {length:N0} bytes is too large.")
{
    public long Length { get; } = length;
}
