using JobServer.Protocol.Pipelines;

namespace JobServer.Planning.Graph;

/// <summary>Finds what is wrong with a windowing strategy and its trigger, before <see cref="PipelineGraph"/> resolves it.</summary>
internal static class WindowingChecks
{
    /// <summary>Triggers are walked recursively, here and in the workers.</summary>
    private const int MaxTriggerDepth = 32;

    public static List<string> FindFaults(WindowingStrategy strategy)
    {
        var faults = new List<string>();
        if (strategy.WindowFn is null)
        {
            faults.Add("its windowing strategy has no window function.");
        }

        if (strategy.AccumulationMode == AccumulationMode.Types.Enum.Retracting)
        {
            faults.Add("its accumulation mode is RETRACTING, which is not supported. Use DISCARDING or ACCUMULATING.");
        }

        if (!HasOnlyKnownSettings(strategy))
        {
            faults.Add("its windowing strategy has a setting that this runner does not know. Its SDK may be newer than the server.");
        }

        if (strategy.AllowedLateness < 0)
        {
            faults.Add($"its allowed lateness is negative ({strategy.AllowedLateness} ms).");
        }

        if (strategy.Trigger is not null && FindTriggerFault(strategy.Trigger, depth: 1) is { } triggerFault)
        {
            faults.Add($"its trigger {triggerFault}.");
        }

        return faults;
    }

    private static bool HasOnlyKnownSettings(WindowingStrategy strategy) =>
        Enum.IsDefined(strategy.AccumulationMode)
        && Enum.IsDefined(strategy.MergeStatus)
        && Enum.IsDefined(strategy.OutputTime)
        && Enum.IsDefined(strategy.ClosingBehavior)
        && Enum.IsDefined(strategy.OnTimeBehavior);

    /// <returns>The first fault in the trigger or its subtriggers, or null.</returns>
    private static string? FindTriggerFault(Trigger? trigger, int depth)
    {
        if (depth > MaxTriggerDepth)
        {
            return $"is nested more than {MaxTriggerDepth} deep";
        }

        if (trigger is null || trigger.TriggerCase == Trigger.TriggerOneofCase.None)
        {
            return "has a part that is missing, or of a kind that this runner does not know";
        }

        if (trigger is { AfterAll.Subtriggers.Count: 0 } or { AfterAny.Subtriggers.Count: 0 } or { AfterEach.Subtriggers.Count: 0 })
        {
            return $"has an {trigger.TriggerCase} with no subtriggers";
        }

        if (trigger.ElementCount is { ElementCount_: < 1 } afterCount)
        {
            return $"waits for {afterCount.ElementCount_} elements, and must wait for at least 1";
        }

        if (trigger.AfterProcessingTime is { } afterProcessingTime)
        {
            return afterProcessingTime.TimestampTransforms.Select(FindTimestampTransformFault).FirstOrDefault(fault => fault is not null);
        }

        foreach (var subtrigger in TriggerTree.SubtriggersOf(trigger))
        {
            if (FindTriggerFault(subtrigger, depth + 1) is { } fault)
            {
                return fault;
            }
        }

        return null;
    }

    private static string? FindTimestampTransformFault(TimestampTransform transform) => transform switch
    {
        { Delay.DelayMillis: < 0 } => "has a negative delay",
        { AlignTo.Period: <= 0 } => "aligns to a period that is not positive",
        { Delay: null, AlignTo: null } => "has a processing-time step that is neither a delay nor an alignment",
        _ => null,
    };
}
