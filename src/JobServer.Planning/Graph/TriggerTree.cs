using JobServer.Protocol.Pipelines;
using TriggerCase = JobServer.Protocol.Pipelines.Trigger.TriggerOneofCase;

namespace JobServer.Planning.Graph;

/// <summary>Answers the questions about a trigger's structure on which combiner lifting depends.</summary>
internal static class TriggerTree
{
    /// <summary>Whether the times at which the trigger fires depend on how many elements have arrived.</summary>
    /// <param name="trigger">It must have passed <see cref="WindowingChecks"/>.</param>
    public static bool CountsElements(Trigger trigger) =>
        trigger.TriggerCase is TriggerCase.ElementCount or TriggerCase.Always || SubtriggersOf(trigger).Any(CountsElements);

    /// <summary>Whether it is certain that the trigger does not fire before the watermark passes the end of the window.</summary>
    public static bool WaitsForEndOfWindow(Trigger trigger) => trigger.TriggerCase switch
    {
        TriggerCase.Default or TriggerCase.Never => true,
        TriggerCase.AfterEndOfWindow => trigger.AfterEndOfWindow.EarlyFirings is null or { TriggerCase: TriggerCase.Never },
        _ => false,
    };

    /// <summary>An optional subtrigger that is absent is left out. A required one that a malformed trigger lacks is null.</summary>
    public static IEnumerable<Trigger> SubtriggersOf(Trigger trigger) => trigger.TriggerCase switch
    {
        TriggerCase.AfterAll => trigger.AfterAll.Subtriggers,
        TriggerCase.AfterAny => trigger.AfterAny.Subtriggers,
        TriggerCase.AfterEach => trigger.AfterEach.Subtriggers,
        TriggerCase.AfterEndOfWindow => EarlyAndLateFirings(trigger.AfterEndOfWindow),
        TriggerCase.OrFinally => [trigger.OrFinally.Main, trigger.OrFinally.Finally],
        TriggerCase.Repeat => [trigger.Repeat.Subtrigger],
        _ => [],
    };

    private static IEnumerable<Trigger> EarlyAndLateFirings(Trigger.Types.AfterEndOfWindow trigger)
    {
        Trigger?[] firings = [trigger.EarlyFirings, trigger.LateFirings];
        return firings.OfType<Trigger>();
    }
}
