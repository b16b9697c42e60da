using JobServer.Testing.Sdk;

namespace JobServer.Tests.EndToEnd;

internal static class Shorthands
{
    /// <summary>Groups, and describes each pane as <c>key: values</c>, with the values in order.</summary>
    public static Collected<string> CollectGroups<TKey, TValue>(this PCollection<(TKey, TValue)> pairs) =>
        pairs.GroupByKey().Map(group => $"{group.Key}: {string.Join(' ', group.Values.Order())}".TrimEnd()).Collect();

    /// <summary>Each element as <c>[start, end) value</c>, sorted.</summary>
    public static string[] InWindows<T>(this Collected<T> collected) =>
        [.. collected.Elements.Select(each => $"[{each.Window.Start}, {each.Window.End}) {each.Value}").Order(StringComparer.Ordinal)];

    /// <summary>Each element as <c>value (index timing)</c>, in the order of firing.</summary>
    public static string[] InPanes<T>(this Collected<T> collected) =>
        [.. collected.Elements.OrderBy(each => each.Pane.Index).Select(each => $"{each.Value} ({each.Pane.Index} {each.Pane.Timing}{(each.Pane.IsLast ? " last" : "")})")];

    public static long[] Numbers(long count) => [.. Enumerable.Range(0, (int)count).Select(number => (long)number)];

    /// <summary>An endless source of the numbers from 0, each at its own millisecond, with the watermark just behind.</summary>
    /// <param name="available">Without it, the source never yields.</param>
    public static PCollection<long> Ticks(this ScriptedPipeline pipeline, Func<long, bool>? available = null, string name = "Ticks", long resumeMillis = 10)
    {
        pipeline.Options["streaming"] = true;
        pipeline.Options.TryAdd("batch_interval_millis", 20);
        return pipeline.Impulse().ParDo(name, new DoFn<byte[], long>((_, c) =>
        {
            // A checkpoint may have come between the last tick and its watermark.
            if (c.Restriction.From > 0)
            {
                c.AdvanceWatermark(c.Restriction.From);
            }

            foreach (var tick in c.Claims(available, resumeMillis))
            {
                c.EmitAt(tick, tick);
                c.AdvanceWatermark(tick + 1);
            }
        })
        { Restriction = _ => new(0, Offsets.Endless), Unbounded = true });
    }
}
