using System.Runtime.CompilerServices;
using System.Runtime.InteropServices;
using JobServer.Model;

namespace JobServer.Shuffle.Grouping;

/// <summary>Sorted fragments in a spill file. Large values are stepped over, and read only if someone asks for them.</summary>
internal sealed class SpilledRun(DataFile file, long start, long end, int bufferBytes) : FragmentCursor
{
    private const int WriteBytes = 256 << 10;

    private readonly ByteBuffer _buffer = new();
    private long _bufferStart;
    private long _position = start;
    private long _valuesStart;
    private int _keyAt;
    private Header _header;

    public override ReadOnlySpan<byte> Key => _buffer.Span.Slice(_keyAt, _header.KeyBytes);

    public override ReadOnlySpan<byte> Window => _buffer.Span.Slice(_keyAt + _header.KeyBytes, _header.WindowBytes);

    public override StoredValues? Stored => new StoredValues(new Extent(file, _valuesStart, ValueBytes));

    /// <summary>Appends all of a cursor's fragments to a file that nothing else is writing.</summary>
    public static void Write(FragmentCursor source, DataFile file)
    {
        using var pending = new ByteBuffer();
        while (source.MoveNext())
        {
            var header = new Header(source.Earliest, source.Latest, source.Hash, source.Key.Length, source.Window.Length, source.Count, source.ValueBytes);
            MemoryMarshal.Write(pending.Extend(Unsafe.SizeOf<Header>()), in header);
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

        var headerAt = Load(Unsafe.SizeOf<Header>());
        _header = MemoryMarshal.Read<Header>(_buffer.Span[headerAt..]);
        _keyAt = Load(_header.KeyBytes + _header.WindowBytes);
        _valuesStart = _position;
        _position += _header.ValueBytes;
        (Hash, Count, ValueBytes, Earliest, Latest) = (_header.Hash, _header.Count, _header.ValueBytes, _header.Earliest, _header.Latest);
        return true;
    }

    public override void CopyValues(ByteBuffer output)
    {
        var buffered = _buffer.Span[(int)(_valuesStart - _bufferStart)..];
        buffered = buffered[..Math.Min(buffered.Length, ValueBytes)];
        output.Write(buffered);
        file.Read(_valuesStart + buffered.Length, output.Extend(ValueBytes - buffered.Length));
    }

    protected override void Release() => _buffer.Dispose();

    /// <summary>Steps over the next bytes, and returns where they are in the buffer.</summary>
    private int Load(int count)
    {
        if (_position + count > _bufferStart + _buffer.Length)
        {
            _buffer.Clear();
            _bufferStart = _position;
            file.Read(_position, _buffer.Extend((int)Math.Min(Math.Max(count, bufferBytes), end - _position)));
        }

        _position += count;
        return (int)(_position - count - _bufferStart);
    }

    private readonly record struct Header(long Earliest, long Latest, uint Hash, int KeyBytes, int WindowBytes, int Count, int ValueBytes);
}
