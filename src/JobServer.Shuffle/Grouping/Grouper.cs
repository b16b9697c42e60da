using JobServer.Model.Coders;

namespace JobServer.Shuffle.Grouping;

/// <summary>
/// The reading side of a keyed shuffle: an external merge sort that brings together the values of each key and window, within a memory
/// budget. It belongs to one task, and is not thread-safe.
/// <list type="number">
/// <item><see cref="Add"/> copies elements into a <see cref="SortBuffer"/>, unless <see cref="InPlaceBlocks"/> takes them.</item>
/// <item>Each time that the buffer exceeds the budget, it is sorted and written to disk as a <see cref="SpilledRun"/>.</item>
/// <item><see cref="Drain"/> sorts what is left, and reads it together with the runs through <see cref="MergedRuns"/>.</item>
/// </list>
/// </summary>
public sealed class Grouper : IDisposable
{
    // The bounds of the buffer through which each spilled run is read.
    private const int MinReadBufferBytes = 4 << 10;
    private const int MaxReadBufferBytes = 64 << 10;

    private readonly GroupOrder _order;
    private readonly SortBuffer _buffer;
    private readonly InPlaceBlocks _inPlace;
    private readonly long _memory;
    private readonly ScratchSpace _scratch;
    private readonly List<(long Start, long End)> _spilledRuns = [];
    private DataFile? _file;

    /// <param name="merging">Whether windows will be merged, so that all of a key's must be adjacent.</param>
    /// <param name="watermark">Timestamps behind it do not count as <see cref="FragmentCursor.Earliest"/>.</param>
    /// <param name="memory">
    /// The budget of the sort buffer. The list of in-place blocks may take a quarter as much again, and so may the merge's read buffers.
    /// </param>
    public Grouper(ElementCoder coder, bool merging, long watermark, long memory, ScratchSpace scratch)
    {
        _order = new GroupOrder(coder, merging);
        _memory = memory;
        _scratch = scratch;
        _buffer = new SortBuffer(_order, watermark);
        _inPlace = new InPlaceBlocks(_order, watermark, memory / 4);
    }

    public long SpilledBytes => _file?.Length ?? 0;

    /// <summary>
    /// Takes whole elements, each in one window. A group's values keep the order in which they were added, except that those which
    /// are left in place on disk come last.
    /// </summary>
    /// <param name="onDisk">Where the same bytes lie in a file that lasts until the task ends, if they do.</param>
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
        if (_spilledRuns.Count == 0 && _inPlace.IsEmpty)
        {
            return _buffer;
        }

        _inPlace.Sort();
        var memoryPerRun = _memory / 4 / (_spilledRuns.Count + 1);
        var readBufferBytes = (int)Math.Clamp(memoryPerRun, MinReadBufferBytes, MaxReadBufferBytes);

        // The oldest run goes first, which keeps each group's values in order.
        var runs = new List<FragmentCursor>();
        foreach (var (start, end) in _spilledRuns)
        {
            runs.Add(new SpilledRun(_file!, start, end, readBufferBytes));
        }

        runs.Add(_buffer);
        runs.Add(_inPlace);
        _spilledRuns.Clear();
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
        _spilledRuns.Add((start, _file.Length));
    }
}
