using JobServer.Protocol.Pipelines;
using Case = JobServer.Protocol.Pipelines.Trigger.TriggerOneofCase;

namespace JobServer.Planning.Graph;

/// <summary>What the planner needs to know of a trigger.</summary>
internal static class Triggers
{
    private const int Deepest = 32;

    /// <returns>What is wrong with the trigger, or null. The other methods take only sound triggers.</returns>
    public static string? Fault(Trigger? trigger, int depth = 1) => trigger switch
    {
        _ when depth > Deepest => $"is nested more than {Deepest} deep",
        null or { TriggerCase: Case.None } => "has a part that is missing, or of a kind that this runner does not know",
        { AfterAll.Subtriggers.Count: 0 } or { AfterAny.Subtriggers.Count: 0 } or { AfterEach.Subtriggers.Count: 0 } =>
            $"has an {trigger.TriggerCase} with no subtriggers",
        { ElementCount.ElementCount_: < 1 and var count } => $"waits for {count} elements, and must wait for at least 1",
        { AfterProcessingTime: { } after } => after.TimestampTransforms.Select(Fault).FirstOrDefault(fault => fault is not null),
        _ => Children(trigger).Select(child => Fault(child, depth + 1)).FirstOrDefault(fault => fault is not null),
    };

    public static bool CountsElements(Trigger trigger) =>
        trigger.TriggerCase is Case.ElementCount or Case.Always || Children(trigger).Any(CountsElements);

    /// <summary>Nothing fires before the window ends.</summary>
    public static bool WaitsForTheWatermark(Trigger trigger) =>
        trigger is { TriggerCase: Case.Default or Case.Never } or { AfterEndOfWindow.EarlyFirings: null or { TriggerCase: Case.Never } };

    private static string? Fault(TimestampTransform transform) => transform switch
    {
        { Delay.DelayMillis: < 0 } => "has a negative delay",
        { AlignTo.Period: <= 0 } => "aligns to a period that is not positive",
        { Delay: null, AlignTo: null } => "has a processing-time step that is neither a delay nor an alignment",
        _ => null,
    };

    private static IEnumerable<Trigger> Children(Trigger trigger) => trigger.TriggerCase switch
    {
        Case.AfterAll => trigger.AfterAll.Subtriggers,
        Case.AfterAny => trigger.AfterAny.Subtriggers,
        Case.AfterEach => trigger.AfterEach.Subtriggers,
        Case.AfterEndOfWindow => new[] { trigger.AfterEndOfWindow.EarlyFirings, trigger.AfterEndOfWindow.LateFirings }.Where(child => child is not null),
        Case.OrFinally => [trigger.OrFinally.Main, trigger.OrFinally.Finally],
        Case.Repeat => [trigger.Repeat.Subtrigger],
        _ => [],
    };
}
