using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Model.Triggers;
using JobServer.Shuffle;
using JobServer.Shuffle.Grouping;
using JobServer.Worker.Bundles;
using JobServer.Worker.SideInputs;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Groups;

/// <summary>Gathers a pane's values and sends it on: whole if it is small, and otherwise as a token for values that stay on disk.</summary>
internal sealed class PaneWriter(Attempt attempt, BundleFeed feed, SideInputGate gate, PagedGroups paged) : IDisposable
{
    private const int MaxWhole = 2 << 20;
    private const int StoreBytes = 128 << 10;

    /// <summary>This much makes a message by itself, and so is not copied into one.</summary>
    private const int SendBytes = 256 << 10;

    private readonly bool _canPage = GroupToken.IsAllowedBy(attempt.Coder);
    private readonly ByteBuffer _values = new();
    private readonly ByteBuffer _panes = new();
    private List<StoredValues>? _onDisk;
    private DataFile? _file;

    public long SpilledBytes => _file?.Length ?? 0;

    public void Add(FragmentCursor fragment)
    {
        if (_onDisk is not null && fragment.ValueBytes >= StoreBytes && fragment.Stored is { } stored)
        {
            MoveToDisk();
            _onDisk.Add(stored);
            return;
        }

        fragment.CopyValues(_values);
        BoundMemory();
    }

    public void Add(ReadOnlySpan<byte> values)
    {
        _values.Write(values);
        BoundMemory();
    }

    /// <summary>Ends the pane whose values were added.</summary>
    public void Emit(ReadOnlySpan<byte> key, ReadOnlySpan<byte> window, Firing firing, long count)
    {
        ElementCoder.WriteHeader(_panes, firing.Timestamp, window, firing.Pane);
        _panes.Write(key);
        if (_onDisk is null)
        {
            _panes.WriteInt32(checked((int)count));
            _panes.Write(_values.Span);
            _values.Clear();
            if (_panes.Length >= SendBytes)
            {
                Flush();
            }

            return;
        }

        MoveToDisk();
        var values = _onDisk;
        _onDisk = null;

        // A pane that goes to another stage, or may have to wait for a side input, outlives this task and its local files.
        if (attempt.Stage.BundleDescriptor is null || !gate.IsOpen)
        {
            GroupToken.Write(_panes, StoredGroups.Write(attempt, values));
            Flush();
            return;
        }

        GroupToken.Write(_panes, paged.Add(values));
        feed.WriteUnshareable(_panes.Span);
        _panes.Clear();
    }

    public void Flush()
    {
        attempt.Cancel.ThrowIfCancellationRequested();
        feed.Write(gate.Admit(_panes.Span));
        _panes.Clear();
    }

    public void Dispose()
    {
        _values.Dispose();
        _panes.Dispose();
        _file?.Dispose();
    }

    private void BoundMemory()
    {
        if (_values.Length <= (_onDisk is null ? MaxWhole : StoreBytes))
        {
            return;
        }

        if (_canPage)
        {
            _onDisk ??= [];
            MoveToDisk();
        }
        else
        {
            TaskOutput.CheckSize(_values.Length, "One key's group, which has to be sent whole because its reader cannot page through it,", attempt);
        }
    }

    private void MoveToDisk()
    {
        if (_values.Length > 0)
        {
            _onDisk!.Add(new StoredValues((_file ??= DataFile.Create(attempt.Scratch)).Append(_values.Span)));
            _values.Clear();
        }
    }
}
