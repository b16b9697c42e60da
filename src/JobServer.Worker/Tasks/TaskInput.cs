using JobServer.Model;
using JobServer.Shuffle;
using JobServer.Shuffle.Blocks;

namespace JobServer.Worker.Tasks;

/// <summary>
/// Reads a task's input blocks from the engine one at a time, and checks them against what their producers reported.
/// Only the task's thread calls it.
/// </summary>
internal sealed class TaskInput(TaskDefinition task, ITaskHost host, CancellationToken cancel) : IDisposable
{
    /// <summary>The end of the input is treated as a block of a key group that comes after all others.</summary>
    private const int EndOfInput = int.MaxValue;

    private readonly ReadTally _tally = new(task.Spec.Reads);
    private readonly ByteBuffer _block = new();

    /// <summary>Empty unless the current block is compressed.</summary>
    private readonly ByteBuffer _decompressed = new();

    private bool _ended = task.Spec.Reads.Count == 0;

    /// <summary>The key group of the current block, if it was read ahead and its group has not yet asked for it.</summary>
    private int? _readAheadGroup;

    /// <summary>The current block's elements, which are valid until the next move.</summary>
    public ReadOnlySpan<byte> Elements => IsCompressed ? _decompressed.Span : _block.Span[BlockFormat.HeaderSize..];

    /// <summary>Where <see cref="Elements"/> lie in a local file, if they do.</summary>
    public Extent? OnDisk
    {
        get
        {
            if (IsCompressed || host.InputOnDisk is not { } block)
            {
                return null;
            }

            return new Extent(block.File, block.Offset + BlockFormat.HeaderSize, block.Length - BlockFormat.HeaderSize);
        }
    }

    private bool IsCompressed => _decompressed.Length > 0;

    public bool MoveNext()
    {
        cancel.ThrowIfCancellationRequested();
        _block.Clear();
        _decompressed.Clear();
        if (_ended)
        {
            return false;
        }

        if (!host.ReadInput(_block))
        {
            _ended = true;
            return false;
        }

        BlockFormat.Open(_block.Span, _decompressed, out var header);
        _tally.Add(header);
        return true;
    }

    /// <summary>Moves to the next block of a keyed channel, if it is of this key group. Groups come in ascending order.</summary>
    public bool MoveNext(int keyGroup)
    {
        _readAheadGroup ??= ReadAhead();
        if (_readAheadGroup < keyGroup)
        {
            throw new InvalidOperationException($"The engine delivered key group {_readAheadGroup} after {keyGroup}.");
        }

        if (_readAheadGroup > keyGroup)
        {
            return false;
        }

        _readAheadGroup = null;
        return true;
    }

    /// <summary>Reads what is left, and returns the steps whose output was not what they reported.</summary>
    public List<long> FindChangedSteps()
    {
        while (MoveNext())
        {
            // Reading a block adds it to the tally.
        }

        return _tally.ChangedSteps();
    }

    public void Dispose()
    {
        _block.Dispose();
        _decompressed.Dispose();
    }

    /// <summary>Moves to the next block and returns its key group. All the elements of a block are in the same one.</summary>
    private int ReadAhead()
    {
        if (!MoveNext())
        {
            return EndOfInput;
        }

        var first = task.ChannelCoder.Read(Elements);
        return KeyHash.Group(first.Key, task.Spec.KeyGroupCount);
    }
}
