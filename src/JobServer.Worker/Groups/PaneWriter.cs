using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Model.Triggers;
using JobServer.Shuffle;
using JobServer.Shuffle.Grouping;
using JobServer.Worker.Bundles;
using JobServer.Worker.SideInputs;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Groups;

/// <summary>
/// Encodes a GroupByKey's output. The caller adds one pane's values, calls <see cref="Emit"/>, and goes on to the next pane.
/// Only the task's thread calls it.
/// </summary>
/// <remarks>
/// A pane takes one of three forms:
/// 1. Up to 2 MB, or of any size if its reader cannot page through it: an iterable that holds the values.
/// 2. Larger, for this task's harness: a <see cref="GroupToken"/> for values in local files (<see cref="PagedGroups"/>).
/// 3. Larger, and perhaps for another task: a token for a file in the job's store (<see cref="StoredGroups"/>).
/// </remarks>
internal sealed class PaneWriter(
    TaskDefinition task,
    PushbackFilter filter,
    IElementSink sink,
    PagedGroups pagedGroups,
    StoredGroups storedGroups,
    ScratchSpace scratch,
    CancellationToken cancel) : IDisposable
{
    private const int MaxInlineBytes = 2 << 20;

    /// <summary>A large pane's values go to disk in parts of about this size.</summary>
    private const int PartBytes = 128 << 10;

    /// <summary>Small panes are sent on once there is this much of them, which makes a whole message to the harness.</summary>
    private const int FlushBytes = 256 << 10;

    private readonly bool _readerCanPage = GroupToken.IsAllowedBy(task.Coder);

    /// <summary>The values of the current pane that are in memory.</summary>
    private readonly ByteBuffer _values = new();

    /// <summary>Finished panes that have not been sent on.</summary>
    private readonly ByteBuffer _panes = new();

    /// <summary>The values of the current pane that are on disk, which come before the others. Null while the pane is small.</summary>
    private List<StoredValues>? _partsOnDisk;

    private DataFile? _spillFile;

    public long SpilledBytes => _spillFile?.Length ?? 0;

    public void Add(FragmentCursor fragment)
    {
        // A large fragment that is already on disk need not be copied.
        if (_partsOnDisk is not null && fragment.ValueBytes >= PartBytes && fragment.Stored is { } stored)
        {
            SpillValues(_partsOnDisk);
            _partsOnDisk.Add(stored);
            return;
        }

        fragment.CopyValues(_values);
        BoundMemory();
    }

    /// <param name="values">Whole values, end to end.</param>
    public void Add(ReadOnlySpan<byte> values)
    {
        _values.Write(values);
        BoundMemory();
    }

    /// <summary>Ends the pane whose values were added.</summary>
    /// <param name="count">How many values that was.</param>
    public void Emit(ReadOnlySpan<byte> key, ReadOnlySpan<byte> window, Firing firing, long count)
    {
        ElementCoder.WriteHeader(_panes, firing.Timestamp, window, firing.Pane);
        _panes.Write(key);
        if (_partsOnDisk is { } parts)
        {
            _partsOnDisk = null;
            EmitToken(parts);
            return;
        }

        _panes.WriteInt32(checked((int)count));
        _panes.Write(_values.Span);
        _values.Clear();
        if (_panes.Length >= FlushBytes)
        {
            Flush();
        }
    }

    /// <summary>Sends on the panes that have been emitted.</summary>
    public void Flush()
    {
        cancel.ThrowIfCancellationRequested();
        sink.Write(filter.FilterNew(_panes.Span));
        _panes.Clear();
    }

    public void Dispose()
    {
        _values.Dispose();
        _panes.Dispose();
        _spillFile?.Dispose();
    }

    private void EmitToken(List<StoredValues> parts)
    {
        SpillValues(parts);

        // A pane that goes to another stage, or may have to wait for a later round, outlives this task and its local files.
        var mayOutliveTask = task.Stage.BundleDescriptor is null || filter.MayPushBack;
        if (mayOutliveTask)
        {
            GroupToken.Write(_panes, storedGroups.Write(parts));
            Flush();
            return;
        }

        GroupToken.Write(_panes, pagedGroups.Add(parts));
        sink.WriteUnshareable(filter.Filter(_panes.Span));
        _panes.Clear();
    }

    private void BoundMemory()
    {
        var maxBytes = _partsOnDisk is null ? MaxInlineBytes : PartBytes;
        if (_values.Length <= maxBytes)
        {
            return;
        }

        if (_readerCanPage)
        {
            _partsOnDisk ??= [];
            SpillValues(_partsOnDisk);
        }
        else if (task.IsTooLarge(_values.Length))
        {
            throw task.TooLarge("One key's group, which has to be sent whole because its reader cannot page through it,", _values.Length);
        }
    }

    private void SpillValues(List<StoredValues> parts)
    {
        if (_values.Length == 0)
        {
            return;
        }

        _spillFile ??= DataFile.Create(scratch);
        var extent = _spillFile.Append(_values.Span);
        parts.Add(new StoredValues(extent));
        _values.Clear();
    }
}
