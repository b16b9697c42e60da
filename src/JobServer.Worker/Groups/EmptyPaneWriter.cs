using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Model.Triggers;
using JobServer.Worker.Bundles;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Groups;

/// <summary>
/// Sends a combine's empty panes to the descriptor that the plan has for them, since the stage's own would ask the CombineFn to merge
/// no accumulators. Only the task's thread calls it.
/// </summary>
/// <param name="mainBundler">Where <paramref name="panes"/> writes.</param>
/// <param name="bundler">Starts bundles of the descriptor for empty panes.</param>
internal sealed class EmptyPaneWriter(TaskDefinition task, PaneWriter panes, ElementBundler mainBundler, ElementBundler bundler)
    : IDisposable
{
    /// <summary>Empty panes are sent on once there is this much of them.</summary>
    private const int FlushBytes = 1 << 20;

    private readonly ByteBuffer _emptyPanes = new();

    /// <summary>If this is false, an empty pane is emitted like any other.</summary>
    public bool IsNeeded { get; } = task.Stage.Grouping?.Combining?.EmptyPanes is not null;

    public void Emit(ReadOnlySpan<byte> key, ReadOnlySpan<byte> window, Firing firing)
    {
        ElementCoder.WriteHeader(_emptyPanes, firing.Timestamp, window, firing.Pane);
        _emptyPanes.Write(key);
        _emptyPanes.WriteInt32(0);
        if (_emptyPanes.Length >= FlushBytes)
        {
            Flush();
        }
    }

    public void Flush()
    {
        if (_emptyPanes.Length == 0)
        {
            return;
        }

        // Both descriptors write to the task's output, which takes one bundle at a time.
        panes.Flush();
        mainBundler.EndBundle();
        foreach (var pane in task.Coder.In(_emptyPanes.Span))
        {
            // A task that was handed the pane would give it to the stage's own descriptor.
            bundler.WriteUnshareable(pane.Bytes);
        }

        bundler.EndBundle();
        _emptyPanes.Clear();
    }

    public void Dispose() => _emptyPanes.Dispose();
}
