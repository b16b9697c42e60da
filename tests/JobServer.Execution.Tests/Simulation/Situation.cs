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
}
