using JobServer.Model;
using JobServer.Protocol;

namespace JobServer.Execution.Rounds;

/// <summary>A stage's output watermark is the least of its input watermark and its holds, and never goes back.</summary>
internal static class Watermarks
{
    private const string WaitingInput = "elements that wait for";

    public static void Settle(Stage stage, StageState before, StageState after, long inputWatermark)
    {
        // A stateful DoFn has not seen its parked elements, so for it they are still to come.
        var unseen = stage.Kind == Stage.Types.Kind.Stateful ? Least(after.PushedBack.Select(parked => parked.MinTimestamp)) : EventTime.Never;
        after.InputWatermark = Math.Max(before.InputWatermark, Math.Min(inputWatermark, unseen));
        after.OutputWatermark = Math.Max(before.OutputWatermark, Math.Min(inputWatermark, Least(Holds(stage, after).Select(hold => hold.Time))));
    }

    /// <summary>What keeps a stage's output watermark where it is, in words.</summary>
    public static string Explain(PlanGraph graph, Stage stage, Func<int, StageState> stateOf)
    {
        var state = stateOf(stage.Id);
        if (state.OutputWatermark >= EventTime.Max)
        {
            return "";
        }

        if (Holds(stage, state).Where(hold => hold.Time <= state.OutputWatermark).Select(hold => hold.What).FirstOrDefault() is { } what)
        {
            var views = state.PushedBack.SelectMany(parked => parked.Waits.Keys).Distinct().Select(channel => $"'{graph.Plan.Channels[channel].Name}'");
            return what == WaitingInput ? $"{what} {string.Join(" and ", views.DefaultIfEmpty("a checkpoint"))}" : what;
        }

        return graph.Writers[stage.InputChannel].MinBy(writer => stateOf(writer.Id).OutputWatermark) is { } slowest ? $"its input from '{slowest.Name}'"
            : stage.Kind == Stage.Types.Kind.TestStream ? "its TestStream"
            : "its own work";
    }

    private static long Least(IEnumerable<long> times) => times.DefaultIfEmpty(EventTime.Never).Min();

    /// <summary>Work that is left keeps the global window open, whatever time it bears.</summary>
    private static IEnumerable<(long Time, string What)> Holds(Stage stage, StageState state) => new (long Time, string What)[]
        {
            (Least(state.Residuals.Select(residual => residual.Watermark)), "the watermark that its source reports"),
            (Least(state.PushedBack.Select(parked => parked.MinTimestamp)), WaitingInput),
            (Least(state.KeyGroups.Select(group => group.Hold)), stage.Kind == Stage.Types.Kind.Groups ? "a pane that has not fired" : "a timer's output time"),
            (Least(state.KeyGroups.Select(group => group.NextSorted)), "elements that wait to be processed in order"),
            (state.KeyGroups.Any(group => group.NextProcessingTimer != EventTime.Never) ? EventTime.Max : EventTime.Never, "a processing-time timer"),
        }
        .Where(hold => hold.Time != EventTime.Never)
        .Select(hold => (Math.Min(hold.Time, EventTime.EndOfGlobalWindow), hold.What));
}
