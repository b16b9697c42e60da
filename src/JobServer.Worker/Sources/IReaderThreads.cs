namespace JobServer.Worker.Sources;

/// <summary>
/// Runs the bundles of unbounded sources in the background, and lets a task wait for them. The simulation (docs/simulation.md)
/// has an implementation that does both on its one thread.
/// </summary>
internal interface IReaderThreads
{
    /// <summary>Runs work that blocks and does not throw. It returns before the work starts.</summary>
    void Start(Action work);

    /// <summary>Blocks until a task has completed, or the timeout has passed.</summary>
    void Wait(Task task, TimeSpan timeout, CancellationToken cancel);
}
