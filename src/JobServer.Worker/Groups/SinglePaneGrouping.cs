using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Model.Triggers;
using JobServer.Shuffle.Grouping;

namespace JobServer.Worker.Groups;

/// <summary>
/// When all input arrives in the round that ends time, every trigger gives each window one pane, on time, and there is no state to
/// keep. This is that case, in one pass that allocates nothing.
/// </summary>
internal static class SinglePaneGrouping
{
    public static void Run(FragmentCursor fragments, WindowCoder windows, bool sessions, PaneRules rules, PaneWriter panes)
    {
        using ByteBuffer key = new(), window = new();
        for (var more = fragments.MoveNext(); more;)
        {
            key.Clear();
            key.Write(fragments.Key);
            window.Clear();
            window.Write(fragments.Window);
            var (start, end) = sessions ? WindowCoder.ReadInterval(window.Span) : default;
            var (count, earliest, latest) = (0L, EventTime.Never, long.MinValue);
            do
            {
                panes.Add(fragments);
                count += fragments.Count;
                earliest = Math.Min(earliest, fragments.Earliest);
                latest = Math.Max(latest, fragments.Latest);
                more = fragments.MoveNext();
            }
            while (more && fragments.Key.SequenceEqual(key.Span) && (sessions ? Extends(fragments.Window, ref end) : fragments.Window.SequenceEqual(window.Span)));

            if (sessions)
            {
                window.Clear();
                WindowCoder.WriteInterval(window, start, end);
            }

            panes.Emit(key.Span, window.Span, new Firing(rules.Timestamp(windows.MaxTimestamp(window.Span), earliest, latest), Pane.Only), count);
        }
    }

    private static bool Extends(ReadOnlySpan<byte> window, ref long end)
    {
        var next = WindowCoder.ReadInterval(window);
        var overlaps = next.Start < end;
        end = overlaps ? Math.Max(end, next.End) : end;
        return overlaps;
    }
}
