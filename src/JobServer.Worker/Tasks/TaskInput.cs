using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Shuffle;
using JobServer.Shuffle.Blocks;

namespace JobServer.Worker.Tasks;

/// <summary>The blocks that a task reads, opened and tallied.</summary>
internal sealed class TaskInput(Attempt attempt) : IDisposable
{
    private readonly ReadTally _tally = new(attempt.Spec.Reads);
    private readonly ByteBuffer _block = new();
    private readonly ByteBuffer _unpacked = new();
    private bool _ended = attempt.Spec.Reads.Count == 0;
    private int? _waitingGroup;

    /// <summary>Of the input channel. A stage that groups gives the harness something else.</summary>
    public ElementCoder Coder { get; } = attempt.Stage.InputChannel < 0 ? attempt.Coder : new(attempt.Plan.Channels[attempt.Stage.InputChannel].Shape);

    /// <summary>Valid until the next move.</summary>
    public ReadOnlySpan<byte> Elements => _unpacked.Length > 0 ? _unpacked.Span : _block.Span[BlockFormat.HeaderSize..];

    /// <summary>Where <see cref="Elements"/> lie in a local file, if they do.</summary>
    public Extent? OnDisk => _unpacked.Length == 0 && attempt.Host.InputOnDisk is { } block
        ? new Extent(block.File, block.Offset + BlockFormat.HeaderSize, block.Length - BlockFormat.HeaderSize)
        : null;

    public bool MoveNext()
    {
        attempt.Cancel.ThrowIfCancellationRequested();
        _block.Clear();
        _unpacked.Clear();
        _ended = _ended || !attempt.Host.ReadInput(_block);
        if (!_ended)
        {
            BlockFormat.Open(_block.Span, _unpacked, out var header);
            _tally.Add(header);
        }

        return !_ended;
    }

    /// <summary>Moves to the next block of a keyed channel, if it is of this key group. Groups come in ascending order.</summary>
    public bool MoveNext(int keyGroup)
    {
        _waitingGroup ??= MoveNext() ? KeyHash.Group(Coder.Read(Elements).Key, attempt.Spec.KeyGroupCount) : int.MaxValue;
        if (_waitingGroup < keyGroup)
        {
            throw new InvalidOperationException($"The engine delivered key group {_waitingGroup} after {keyGroup}.");
        }

        var matches = _waitingGroup == keyGroup;
        _waitingGroup = matches ? null : _waitingGroup;
        return matches;
    }

    /// <summary>Reads what is left, and names the steps whose output was not as reported.</summary>
    public List<long> ChangedSteps()
    {
        while (MoveNext())
        {
        }

        return _tally.ChangedSteps();
    }

    public void Dispose()
    {
        _block.Dispose();
        _unpacked.Dispose();
    }
}
