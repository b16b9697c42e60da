namespace JobServer.Execution.Tests.Simulation;

/// <summary>
/// What faults and scenarios are meant to lead to. The tests require that each occurs for some seed, so that a change
/// cannot make the simulation stop reaching it without anyone noticing.
/// </summary>
internal enum Situation
{
    /// <summary>A task ran again, and its output differed.</summary>
    OutputChanged,

    /// <summary>The coordinator adopted a step's changed output.</summary>
    RoundRecovered,

    /// <summary>Changed output was noticed while a side input was indexed, and not by a task.</summary>
    ChangeFoundInSideInput,
    HandOffAnnounced,
    HandOffReported,
    StepCancelled,
    InputPushedBack,
    UploadTorn,
    Resumed,

    /// <summary>The newest manifest was torn, so the job resumed from the one before.</summary>
    ResumedFromOlderCheckpoint,

    /// <summary>The server crashed after a checkpoint, and before all its bundles were finalized.</summary>
    CrashBeforeFinalization,
    MessageAcknowledged,

    /// <summary>A source's bundle ran when no task was waiting for it.</summary>
    SourceReadAhead,

    /// <summary>A stateful DoFn ran with its watermark exactly 1 ms after the expiry of a window.</summary>
    WatermarkOnWindowEnd,
    LateDataDropped,

    /// <summary>A DoFn threw in every attempt at a task, so the engine gave up on it.</summary>
    AttemptsUsedUp,
    RoundRetried,
    RoundRetriedWithoutCheckpoints,
    CommitRetried,
    RetryLimitReached,

    /// <summary>The coordinator opened the job again on a new engine.</summary>
    EngineReopened,

    /// <summary>A source's bundle threw when no task was waiting for it.</summary>
    ReaderFailedInBackground,

    /// <summary>A job that had been paused found that another had taken its folder.</summary>
    Fenced,
    StartedFromSavepoint,
    Updated,

    /// <summary>The state of an update passed through a savepoint, because the jobs had no checkpoints.</summary>
    UpdatedWithoutCheckpoints,

    /// <summary>An update's new job crashed before its first step.</summary>
    CrashDuringUpdate,
    UpdateRefused,

    /// <summary>A stream's GroupByKey had the SDK merge the accumulators of a lifted combine.</summary>
    LiftedCombineMerged,
    UnliftedCombineMerged,

    /// <summary>A job has a <c>max_bundle_size</c>, and a task of a stateless stage ran several bundles.</summary>
    BundlesCapped,

    /// <summary>A worker freed what an attempt that did not count had left.</summary>
    AttemptSettled,
    PushedBackFilesMerged,
    StateFilesCompacted,
}
