using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Model.Triggers;
using JobServer.Shuffle.Grouping;
using JobServer.Worker.Tasks;
using Merging = JobServer.Protocol.Grouping.Types.Merging;

namespace JobServer.Worker.Groups;

/// <summary>
/// The GroupByKey of a batch job. When all input arrives in the round that takes the watermark to its maximum, every trigger
/// gives each window one pane, on time, and there is no state to keep. So one pass is enough, and it allocates nothing per key.
/// </summary>
internal sealed class SinglePaneGrouping(TaskDefinition task, PaneRules rules, PaneWriter panes)
{
    private readonly WindowCoder _windowCoder = task.ChannelCoder.Window;
    private readonly bool _mergesSessions = task.Stage.Grouping?.Merging == Merging.Sessions;

    /// <param name="fragments">Those of one key and window are adjacent. A key's session windows are in order of their start.</param>
    public void Run(FragmentCursor fragments)
    {
        using var key = new ByteBuffer();
        using var window = new ByteBuffer();
        var hasMore = fragments.MoveNext();
        while (hasMore)
        {
            // The cursor's own key and window last only until it moves.
            key.Clear();
            key.Write(fragments.Key);
            window.Clear();
            window.Write(fragments.Window);
            hasMore = EmitPane(fragments, key.Span, window);
        }
    }

    /// <summary>Extends a session by a window that starts no earlier than it does, if the two overlap.</summary>
    private static bool TryExtendSession(ReadOnlySpan<byte> window, ref long sessionEnd)
    {
        var next = WindowCoder.ReadInterval(window);
        if (next.Start >= sessionEnd)
        {
            return false;
        }

        sessionEnd = Math.Max(sessionEnd, next.End);
        return true;
    }

    /// <summary>Emits the pane that the current fragment starts, and leaves the cursor at the first fragment of the next.</summary>
    /// <returns>False if there is no next pane.</returns>
    private bool EmitPane(FragmentCursor fragments, ReadOnlySpan<byte> key, ByteBuffer window)
    {
        var session = _mergesSessions ? WindowCoder.ReadInterval(window.Span) : default;
        var count = 0L;
        var earliest = EventTime.Never;
        var latest = long.MinValue;
        bool hasMore;
        bool isSamePane;
        do
        {
            panes.Add(fragments);
            count += fragments.Count;
            earliest = Math.Min(earliest, fragments.Earliest);
            latest = Math.Max(latest, fragments.Latest);

            hasMore = fragments.MoveNext();
            if (!hasMore || !fragments.Key.SequenceEqual(key))
            {
                break;
            }

            isSamePane = _mergesSessions
                ? TryExtendSession(fragments.Window, ref session.End)
                : fragments.Window.SequenceEqual(window.Span);
        }
        while (isSamePane);

        if (_mergesSessions)
        {
            window.Clear();
            WindowCoder.WriteInterval(window, session.Start, session.End);
        }

        var timestamp = rules.Timestamp(_windowCoder.MaxTimestamp(window.Span), earliest, latest);
        panes.Emit(key, window.Span, new Firing(timestamp, Pane.OnTimeAndOnly), count);
        return hasMore;
    }
}
