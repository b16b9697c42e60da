namespace JobServer.Execution.Tests.Simulation;

/// <summary>The faults that the simulation injects into a job.</summary>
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

    /// <summary>An attempt starts long after the others of its step.</summary>
    DelayAttempt,

    /// <summary>A DoFn takes so long over an element that the worker splits its bundle.</summary>
    SlowElement,

    /// <summary>An attempt's events never arrive, so the coordinator learns of its hand-offs only from its report.</summary>
    LoseEvents,
    FailTaskStoreCall,
    FailCoordinatorStoreCall,

    /// <summary>The engine gives up on a step.</summary>
    FailStep,

    /// <summary>The server dies, and the job is submitted again to a new one.</summary>
    Crash,
    Suspend,
    Drain,
}

/// <summary>How often each fault is injected, and what it needs of the job.</summary>
internal static class FaultExtensions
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
        Fault.FailStep or Fault.Drain => 5,
        _ => throw new ArgumentOutOfRangeException(nameof(fault)),
    };

    /// <summary>After such a fault the job is submitted again, which only a job with checkpoints can survive.</summary>
    public static bool EndsTheJob(this Fault fault) =>
        fault is Fault.FailCoordinatorStoreCall or Fault.FailStep or Fault.Crash or Fault.Suspend;
}
