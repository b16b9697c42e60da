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

    /// <summary>A DoFn throws, once or at several calls in a row.</summary>
    ThrowInDoFn,

    /// <summary>A source's task runs on another executor than the one that has its readers.</summary>
    MoveSourceTask,

    /// <summary>The engine dies with its executors and its access to the store, as when Spark's driver is lost.</summary>
    LoseEngine,

    /// <summary>The job stands still for about as long as its lease lasts, and a second job is submitted with its folder.</summary>
    Pause,

    /// <summary>A savepoint is taken. The job goes on for a while, and is then replaced by one that starts from the savepoint.</summary>
    Savepoint,

    /// <summary>The running job is updated to a changed pipeline.</summary>
    Update,

    /// <summary>An update is submitted that renames a stateful transform, and has no mapping for it.</summary>
    UpdateThatDoesNotFit,

    /// <summary>A job that has stopped is submitted again with a changed pipeline.</summary>
    ChangePipeline,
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
        Fault.ThrowInDoFn => 15,
        Fault.MoveSourceTask => 250,
        Fault.LoseEngine or Fault.Pause or Fault.Savepoint or Fault.UpdateThatDoesNotFit => 10,
        Fault.Update => 25,
        Fault.ChangePipeline => 250,
        _ => throw new ArgumentOutOfRangeException(nameof(fault)),
    };

    /// <summary>Such a fault may make the job resume, which only a job with checkpoints can do.</summary>
    public static bool NeedsCheckpoints(this Fault fault) =>
        fault is Fault.FailCoordinatorStoreCall or Fault.Crash or Fault.Suspend or Fault.LoseEngine or Fault.Pause;
}
