using JobServer.Model;
using JobServer.Protocol;

namespace JobServer.Execution.Rounds;

/// <summary>
/// Moves a stage's watermarks after it has run, and explains what holds them back. A stage's output watermark is the
/// minimum of its input's watermark and its holds. A hold is the earliest timestamp that some pending work may still
/// give to its output. Neither watermark ever goes back.
/// </summary>
internal static class Watermarks
{
    /// <summary>The kinds of pending work, in the order in which <see cref="Explain"/> looks for the one to name.</summary>
    private enum HoldKind
    {
        Residual,
        PushedBack,
        PaneOrTimerOutput,
        TimeSortedInput,
        ProcessingTimer,
    }

    /// <summary>Sets the watermarks in <paramref name="after"/>, which must already list the stage's pending work.</summary>
    /// <param name="inputWatermark">The watermark of the stage's input in this round.</param>
    public static void Advance(Stage stage, StageState before, StageState after, long inputWatermark)
    {
        // A stateful DoFn has not seen the elements that were pushed back. If its input watermark passed them, its timers
        // would fire before them, and they would be late when they came.
        var seenUntil = inputWatermark;
        if (stage.Kind == Stage.Types.Kind.Stateful)
        {
            seenUntil = Math.Min(seenUntil, HoldTime(HoldKind.PushedBack, after));
        }

        after.InputWatermark = Math.Max(before.InputWatermark, seenUntil);
        if (after.InputWatermark < inputWatermark)
        {
            after.UpstreamWatermark = inputWatermark;
        }

        var earliestHold = Earliest(HoldsOf(after).Select(hold => hold.Time));
        after.OutputWatermark = Math.Max(before.OutputWatermark, Math.Min(inputWatermark, earliestHold));
    }

    /// <summary>Completes the sentence "The stage is held by ...". The result is empty if the stage has finished.</summary>
    /// <param name="states">The states of all the plan's stages.</param>
    public static string Explain(PlanGraph graph, Stage stage, IReadOnlyList<StageState> states)
    {
        var state = states[stage.Id];
        if (state.OutputWatermark >= EventTime.Max)
        {
            return "";
        }

        foreach (var hold in HoldsOf(state))
        {
            if (hold.Time <= state.OutputWatermark)
            {
                return Describe(hold.Kind, graph, stage, state);
            }
        }

        var slowestWriter = graph.Writers[stage.InputChannel].MinBy(writer => states[writer.Id].OutputWatermark);
        if (slowestWriter is not null)
        {
            return $"its input from '{slowestWriter.Name}'";
        }

        return stage.Kind == Stage.Types.Kind.TestStream ? "its TestStream" : "its own work";
    }

    /// <summary>The earliest hold of each kind that the stage has.</summary>
    private static List<WatermarkHold> HoldsOf(StageState state)
    {
        var holds = new List<WatermarkHold>();
        foreach (var kind in Enum.GetValues<HoldKind>())
        {
            var time = HoldTime(kind, state);
            if (time != EventTime.Never)
            {
                // A stage is finished when its output watermark is at the end of time. Holds are clamped to the end of
                // the global window, which is just before that, so that any pending work keeps the stage from finishing.
                holds.Add(new WatermarkHold(kind, Math.Min(time, EventTime.EndOfGlobalWindow)));
            }
        }

        return holds;
    }

    /// <returns><see cref="EventTime.Never"/> if the stage has no pending work of this kind.</returns>
    private static long HoldTime(HoldKind kind, StageState state) => kind switch
    {
        HoldKind.Residual => Earliest(state.Residuals.Select(residual => residual.Watermark)),
        HoldKind.PushedBack => Earliest(state.PushedBack.Select(part => part.MinTimestamp)),
        HoldKind.PaneOrTimerOutput => Earliest(state.KeyGroups.Select(group => group.Hold)),
        HoldKind.TimeSortedInput => Earliest(state.KeyGroups.Select(group => group.NextSorted)),

        // The time of such a timer is not an event time. It holds the watermark only as far as any pending work does.
        HoldKind.ProcessingTimer when HasProcessingTimer(state) => EventTime.EndOfGlobalWindow,
        _ => EventTime.Never,
    };

    private static bool HasProcessingTimer(StageState state) => state.KeyGroups.Any(group => group.NextProcessingTimer != EventTime.Never);

    private static long Earliest(IEnumerable<long> times) => times.DefaultIfEmpty(EventTime.Never).Min();

    private static string Describe(HoldKind kind, PlanGraph graph, Stage stage, StageState state) => kind switch
    {
        HoldKind.Residual => "the watermark that its source reports",
        HoldKind.PushedBack => $"elements that wait for {DescribeWaits(graph, state)}",
        HoldKind.PaneOrTimerOutput when stage.Kind == Stage.Types.Kind.Groups => "a pane that has not fired",
        HoldKind.PaneOrTimerOutput => "a timer's output time",
        HoldKind.TimeSortedInput => "elements that wait to be processed in order",
        _ => "a processing-time timer",
    };

    private static string DescribeWaits(PlanGraph graph, StageState state)
    {
        var sideInputs = state.PushedBack.SelectMany(part => part.Waits.Keys).Distinct().ToList();
        if (sideInputs.Count == 0)
        {
            // The elements wait only to become stable.
            return "a checkpoint";
        }

        return string.Join(" and ", sideInputs.Select(channel => $"'{graph.Plan.Channels[channel].Name}'"));
    }

    private readonly record struct WatermarkHold(HoldKind Kind, long Time);
}
