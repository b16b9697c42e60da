using JobServer.Protocol;

namespace JobServer.Execution;

/// <summary>
/// Schedules tasks and moves opaque blocks between them, for any number of jobs. It knows nothing of Beam's semantics.
/// There are two engines: the embedded one, and Spark.
/// </summary>
public interface IEngine : IAsyncDisposable
{
    /// <summary>Gets ready to run a job's tasks. If that takes long, it logs why through <paramref name="events"/>.</summary>
    /// <param name="events">
    /// Takes the logs, progress and hand-offs of the job's tasks, and the engine's own messages, from any thread.
    /// </param>
    /// <exception cref="Model.FailureException">The engine cannot start.</exception>
    Task<IEngineJob> OpenAsync(ExecutionRequest job, Action<WorkerEvent> events, CancellationToken cancel);
}
