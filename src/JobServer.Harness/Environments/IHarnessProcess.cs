namespace JobServer.Harness.Environments;

/// <summary>
/// The process, container or worker of a pool in which one <see cref="SdkHarness"/> runs. That harness starts it at most once,
/// and then stops it exactly once.
/// </summary>
internal interface IHarnessProcess
{
    /// <summary>Completes if it fails to start or is seen to end, with a sentence such as "it exited with status 1."</summary>
    Task<string> Exit { get; }

    /// <summary>Begins to start it. A failure is reported through <see cref="Exit"/>.</summary>
    void Start(CancellationToken stopping);

    /// <summary>Ends it and removes what it leaves behind, in a bounded time. It may never have been started.</summary>
    /// <param name="orderly">The harness is idle and its control stream is closed, so it may be given time to tear down its DoFns.</param>
    Task StopAsync(bool orderly);
}
