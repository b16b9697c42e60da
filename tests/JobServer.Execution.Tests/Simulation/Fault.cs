namespace JobServer.Execution.Tests.Simulation;

/// <summary>What the simulation does to a job.</summary>
internal enum Fault
{
    /// <summary>One task's output is gone when it is wanted, and is computed again.</summary>
    LoseOutput,

    /// <summary>An executor dies, with its outputs, its cached files and the bundles that it has yet to finalize.</summary>
    LoseExecutor,

    /// <summary>An attempt does all its work, and is then tried again.</summary>
    FailAttempt,

    /// <summary>A second attempt runs, perhaps rounds later. If the step is still kept, its output replaces the first one's.</summary>
    DuplicateAttempt,
    DelayAttempt,

    /// <summary>A DoFn takes so long over an element that the worker splits its bundle.</summary>
    SlowElement,

    /// <summary>The coordinator does not hear of an attempt's progress or hand-offs until it reports.</summary>
    LoseEvents,
    FailTaskStoreCall,
    FailCoordinatorStoreCall,

    /// <summary>The engine gives up on a step.</summary>
    FailStep,
    Crash,
    Suspend,
    Drain,
}

/// <summary>
/// What faults and scenarios are meant to lead to. The tests require each, so that the simulation cannot lose its effect
/// unseen.
/// </summary>
internal enum Situation
{
    OutputChanged,
    RoundRecovered,
    ChangeFoundInSideInput,
    HandOffAnnounced,
    HandOffReported,
    StepCancelled,
    InputPushedBack,
    UploadTorn,
    Resumed,
    ResumedFromOlderCheckpoint,
    CrashBeforeFinalization,
    MessageAcknowledged,
    WatermarkOnWindowEnd,
    LateDataDropped,
}

internal static class FaultRates
{
    /// <summary>The chance at each opportunity, in thousandths, when the fault's level in the scenario is 1.</summary>
    public static int PerMille(this Fault fault) => fault switch
    {
        Fault.LoseOutput => 60,
        Fault.LoseExecutor => 8,
        Fault.FailAttempt or Fault.DuplicateAttempt or Fault.DelayAttempt => 60,
        Fault.SlowElement => 60,
        Fault.LoseEvents => 150,
        Fault.FailTaskStoreCall => 30,
        Fault.FailCoordinatorStoreCall => 8,
        Fault.Crash => 4,
        Fault.Suspend => 10,
        _ => 5,
    };

    /// <summary>After such a fault the job is submitted again, which only a job with checkpoints can survive.</summary>
    public static bool EndsTheJob(this Fault fault) =>
        fault is Fault.FailCoordinatorStoreCall or Fault.FailStep or Fault.Crash or Fault.Suspend;
}
