using JobServer.Model.Coders;
using JobServer.Protocol;

namespace JobServer.Shuffle.Grouping;

/// <summary>Brings together the values of each key and window, within a memory budget: what does not fit is spilled in sorted runs.</summary>
/// <param name="merging">Windows will be merged, so all of a key's must be adjacent.</param>
/// <param name="watermark">Timestamps behind it do not count as <see cref="FragmentCursor.Earliest"/>.</param>
public sealed class Grouper(ElementCoder coder, bool merging, long watermark, long memory, ScratchSpace scratch) : IDisposable
{
    private readonly SortBuffer _buffer = new(coder, merging, watermark);
    private readonly List<(long Start, long End)> _runs = [];
    private DataFile? _file;

    public long SpilledBytes => _file?.Length ?? 0;

    /// <summary>Takes whole elements, each in one window.</summary>
    public void Add(ReadOnlySpan<byte> elements)
    {
        _buffer.Add(elements);
        if (_buffer.Bytes > memory)
        {
            Spill();
        }
    }

    /// <summary>Gives back all that was added. Once the cursor is disposed, the grouper is empty and takes more.</summary>
    public FragmentCursor Drain()
    {
        _buffer.Sort();
        if (_runs.Count == 0)
        {
            return _buffer;
        }

        var bufferBytes = (int)Math.Clamp(memory / 4 / _runs.Count, 4 << 10, 64 << 10);
        List<FragmentCursor> runs = [.. _runs.Select(run => new SpilledRun(_file!, run.Start, run.End, bufferBytes)), _buffer];
        _runs.Clear();
        return new MergedRuns(runs, merging && coder.Window.Wire.Kind == CoderShape.Types.Kind.IntervalWindow);
    }

    public void Dispose()
    {
        _buffer.Dispose();
        _file?.Dispose();
    }

    private void Spill()
    {
        _file ??= DataFile.Create(scratch);
        var start = _file.Length;
        _buffer.Sort();
        SpilledRun.Write(_buffer, _file);
        _buffer.Dispose();
        _runs.Add((start, _file.Length));
    }
}
