using JobServer.Model;
using JobServer.Model.Coders;

namespace JobServer.Worker.Bundles.Caps;

/// <summary>Whole elements that lie end to end.</summary>
internal readonly record struct ElementSlice(int Bytes, int Count);

/// <summary>The elements that a <see cref="CappedBundler"/> has yet to send, in order. Only the task's thread calls it.</summary>
/// <param name="keepsKeysTogether">If so, each key's elements must be added in one piece, and are never divided.</param>
internal sealed class ElementQueue(ElementCoder coder, bool keepsKeysTogether) : IDisposable
{
    private readonly ByteBuffer _buffer = new();

    /// <summary>The bytes before this have been removed. They are overwritten only when they are half of the buffer.</summary>
    private int _start;

    /// <summary>Valid until the queue next changes.</summary>
    public ReadOnlySpan<byte> Elements => _buffer.Span[_start..];

    public int Bytes => _buffer.Length - _start;

    public void Add(ReadOnlySpan<byte> elements)
    {
        if (_start > Bytes)
        {
            var length = Bytes;
            Elements.CopyTo(_buffer.Span);
            _buffer.Truncate(length);
            _start = 0;
        }

        _buffer.Write(elements);
    }

    /// <summary>Puts elements before all the others.</summary>
    public void PutBack(ReadOnlySpan<byte> elements)
    {
        var missingRoom = elements.Length - _start;
        if (missingRoom > 0)
        {
            var length = Bytes;
            _buffer.Extend(missingRoom);
            _buffer.Span.Slice(_start, length).CopyTo(_buffer.Span[elements.Length..]);
            _start = elements.Length;
        }

        _start -= elements.Length;
        elements.CopyTo(_buffer.Span[_start..]);
    }

    public void RemoveFirst(int bytes) => _start += bytes;

    public void KeepFirst(int bytes) => _buffer.Truncate(_start + bytes);

    /// <summary>The most that can be cut from the start of <paramref name="elements"/> within both limits.</summary>
    /// <returns>At least the first element, or the first key if keys are kept together, even if that is over a limit.</returns>
    public ElementSlice Measure(ReadOnlySpan<byte> elements, long maxCount, long maxBytes = long.MaxValue)
    {
        var slice = default(ElementSlice);
        while (slice.Bytes < elements.Length && (slice.Count == 0 || slice.Count < maxCount))
        {
            var next = MeasureIndivisible(elements[slice.Bytes..]);
            var longer = new ElementSlice(slice.Bytes + next.Bytes, slice.Count + next.Count);
            if (slice.Count > 0 && (longer.Count > maxCount || longer.Bytes > maxBytes))
            {
                break;
            }

            slice = longer;
        }

        return slice;
    }

    public int Count(ReadOnlySpan<byte> elements) => Measure(elements, maxCount: long.MaxValue).Count;

    public void Dispose() => _buffer.Dispose();

    private ElementSlice MeasureIndivisible(ReadOnlySpan<byte> elements)
    {
        var first = coder.Read(elements);
        var slice = new ElementSlice(first.Bytes.Length, Count: 1);
        if (!keepsKeysTogether)
        {
            return slice;
        }

        foreach (var element in coder.In(elements[slice.Bytes..]))
        {
            if (!element.Key.SequenceEqual(first.Key))
            {
                break;
            }

            slice = new ElementSlice(slice.Bytes + element.Bytes.Length, slice.Count + 1);
        }

        return slice;
    }
}
