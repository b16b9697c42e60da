using JobServer.Model.Coders;

namespace JobServer.Shuffle.Grouping;

/// <summary>Brings together the values of each key and window, within a memory budget: what does not fit is spilled in sorted runs.</summary>
public sealed class Grouper : IDisposable
{
    private readonly GroupOrder _order;
    private readonly SortBuffer _buffer;
    private readonly InPlaceBlocks _inPlace;
    private readonly long _memory;
    private readonly ScratchSpace _scratch;
    private readonly List<(long Start, long End)> _runs = [];
    private DataFile? _file;

    /// <param name="merging">Windows will be merged, so all of a key's must be adjacent.</param>
    /// <param name="watermark">Timestamps behind it do not count as <see cref="FragmentCursor.Earliest"/>.</param>
    public Grouper(ElementCoder coder, bool merging, long watermark, long memory, ScratchSpace scratch)
    {
        (_order, _memory, _scratch) = (new GroupOrder(coder, merging), memory, scratch);
        _buffer = new SortBuffer(_order, watermark);
        _inPlace = new InPlaceBlocks(_order, watermark, memory / 4);
    }

    public long SpilledBytes => _file?.Length ?? 0;

    /// <summary>Takes whole elements, each in one window. A group's values keep their order, but for those that stay on disk.</summary>
    /// <param name="onDisk">Where the same bytes lie, if they do, until the task ends.</param>
    public void Add(ReadOnlySpan<byte> elements, Extent? onDisk = null)
    {
        if (onDisk is { } extent && _inPlace.TryAdd(elements, extent))
        {
            return;
        }

        _buffer.Add(elements);
        if (_buffer.Bytes > _memory)
        {
            Spill();
        }
    }

    /// <summary>Gives back all that was added. Once the cursor is disposed, the grouper is empty and takes more.</summary>
    public FragmentCursor Drain()
    {
        _buffer.Sort();
        if (_runs.Count == 0 && _inPlace.IsEmpty)
        {
            return _buffer;
        }

        _inPlace.Sort();
        var bufferBytes = (int)Math.Clamp(_memory / 4 / (_runs.Count + 1), 4 << 10, 64 << 10);
        List<FragmentCursor> runs = [.. _runs.Select(run => new SpilledRun(_file!, run.Start, run.End, bufferBytes)), _buffer, _inPlace];
        _runs.Clear();
        return new MergedRuns(runs, _order);
    }

    public void Dispose()
    {
        _buffer.Dispose();
        _inPlace.Dispose();
        _file?.Dispose();
    }

    private void Spill()
    {
        _file ??= DataFile.Create(_scratch);
        var start = _file.Length;
        _buffer.Sort();
        SpilledRun.Write(_buffer, _file);
        _buffer.Dispose();
        _runs.Add((start, _file.Length));
    }
}
