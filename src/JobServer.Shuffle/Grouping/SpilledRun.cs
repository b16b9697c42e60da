using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;
using JobServer.Model;

namespace JobServer.Shuffle.Grouping;

/// <summary>
/// Writes and reads the sorted fragments that a <see cref="Grouper"/> spilled at one time. Each is a <see cref="Header"/>, the key, the
/// window and the values. Only this process reads the file, so a header is written as it lies in memory.
/// </summary>
/// <remarks>
/// Moving on reads no more of a fragment's values than happen to fit in the buffer. So the values of a large group are not read here at
/// all if the caller only keeps <see cref="Stored"/>, to page through them later.
/// </remarks>
internal sealed class SpilledRun(DataFile file, long start, long end, int bufferBytes) : FragmentCursor
{
    private const int WriteBytes = 256 << 10;

    private readonly ByteBuffer _buffer = new();
    private Header _header;
    private int _keyOffsetInBuffer;

    // Offsets in the file: of the buffer's first byte, of the current fragment's values, and of the next byte to parse.
    private long _bufferStart;
    private long _valuesStart;
    private long _position = start;

    public override ReadOnlySpan<byte> Key => _buffer.Span.Slice(_keyOffsetInBuffer, _header.KeyBytes);

    public override ReadOnlySpan<byte> Window => _buffer.Span.Slice(_keyOffsetInBuffer + _header.KeyBytes, _header.WindowBytes);

    public override StoredValues? Stored => new StoredValues(new Extent(file, _valuesStart, ValueBytes));

    private static int HeaderBytes => Unsafe.SizeOf<Header>();

    /// <summary>Appends all of a cursor's fragments to a file that nothing else is writing.</summary>
    public static void Write(FragmentCursor source, DataFile file)
    {
        using var pending = new ByteBuffer();
        while (source.MoveNext())
        {
            var header = new Header(source.Summary, source.Key.Length, source.Window.Length);
            MemoryMarshal.Write(pending.Extend(HeaderBytes), in header);
            pending.Write(source.Key);
            pending.Write(source.Window);
            source.CopyValues(pending);
            if (pending.Length >= WriteBytes)
            {
                file.Append(pending.Span);
                pending.Clear();
            }
        }

        file.Append(pending.Span);
    }

    public override bool MoveNext()
    {
        if (_position == end)
        {
            return false;
        }

        var headerOffset = Load(HeaderBytes);
        _header = MemoryMarshal.Read<Header>(_buffer.Span[headerOffset..]);
        Summary = _header.Summary;
        _keyOffsetInBuffer = Load(_header.KeyBytes + _header.WindowBytes);
        _valuesStart = _position;
        _position += ValueBytes;
        return true;
    }

    public override void CopyValues(ByteBuffer output)
    {
        // What is not in the buffer is read straight into the output. Refilling the buffer would overwrite the key and the window.
        var afterWindow = _buffer.Span[(int)(_valuesStart - _bufferStart)..];
        var bufferedBytes = Math.Min(afterWindow.Length, ValueBytes);
        output.Write(afterWindow[..bufferedBytes]);
        file.Read(_valuesStart + bufferedBytes, output.Extend(ValueBytes - bufferedBytes));
    }

    protected override void Release() => _buffer.Dispose();

    /// <summary>Makes sure that the next bytes of the file are in the buffer, and steps over them.</summary>
    /// <returns>Their offset in the buffer.</returns>
    private int Load(int count)
    {
        var bufferEnd = _bufferStart + _buffer.Length;
        if (_position + count > bufferEnd)
        {
            var bytesToRead = (int)Math.Min(Math.Max(count, bufferBytes), end - _position);
            _buffer.Clear();
            _bufferStart = _position;
            file.Read(_position, _buffer.Extend(bytesToRead));
        }

        var offset = (int)(_position - _bufferStart);
        _position += count;
        return offset;
    }

    private readonly record struct Header(FragmentSummary Summary, int KeyBytes, int WindowBytes);
}
