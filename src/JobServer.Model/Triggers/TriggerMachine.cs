using JobServer.Protocol.Pipelines;
using Case = JobServer.Protocol.Pipelines.Trigger.TriggerOneofCase;

namespace JobServer.Model.Triggers;

/// <summary>
/// A windowing strategy's trigger, built into a tree with one <see cref="TriggerNode"/> for each trigger in it. The planner asks it
/// what the trigger can do, and <see cref="PaneRules"/> runs it. The kinds of trigger are specified under Trigger in
/// https://github.com/apache/beam/blob/master/model/pipeline/src/main/proto/org/apache/beam/model/pipeline/v1/beam_runner_api.proto
/// </summary>
/// <param name="spec">Null or empty for the default trigger.</param>
public sealed class TriggerMachine(Trigger? spec)
{
    /// <summary>Whether it can fire before the watermark passes the window.</summary>
    public bool FiresEarly => Root.FiresEarly;

    /// <summary>Whether any part of it waits for the end of the window.</summary>
    public bool WatchesWatermark => Root.WatchesWatermark;

    /// <summary>Whether any part of it fires because of how many elements have arrived.</summary>
    public bool CountsElements => Root.CountsElements;

    internal TriggerNode Root { get; } = IsSet(spec) ? Build(spec, slot: 0) : new DefaultTrigger(slot: 0);

    internal static bool IsSet(Trigger? trigger) => trigger is { TriggerCase: not Case.None };

    /// <summary>Builds a subtree whose state starts at <paramref name="slot"/>. A subtrigger that is not set never fires.</summary>
    internal static TriggerNode Build(Trigger? trigger, int slot) => trigger?.TriggerCase switch
    {
        Case.Default => new DefaultTrigger(slot),
        Case.Always => new AlwaysTrigger(slot),
        Case.ElementCount => new ElementCountTrigger(slot, trigger.ElementCount),
        Case.AfterProcessingTime => new AfterProcessingTimeTrigger(slot, trigger.AfterProcessingTime),
        Case.AfterSynchronizedProcessingTime => new AfterSynchronizedProcessingTimeTrigger(slot),
        Case.AfterEndOfWindow => new AfterEndOfWindowTrigger(slot, trigger.AfterEndOfWindow),
        Case.AfterAll => new AfterAllTrigger(slot, trigger.AfterAll),
        Case.AfterAny => new AfterAnyTrigger(slot, trigger.AfterAny),
        Case.AfterEach => new AfterEachTrigger(slot, trigger.AfterEach),
        Case.OrFinally => new OrFinallyTrigger(slot, trigger.OrFinally),
        Case.Repeat => new RepeatTrigger(slot, trigger.Repeat),
        _ => new NeverTrigger(slot),
    };
}
