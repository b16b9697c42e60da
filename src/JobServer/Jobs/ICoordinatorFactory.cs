using JobServer.Execution;
using JobServer.Protocol;

namespace JobServer.Jobs;

/// <summary>
/// Makes the coordinator of each job when its turn comes, and owns the engines on which coordinators run their tasks.
/// <see cref="LiveJob"/> calls it, from any thread. The server's tests replace it, so that they decide how each job ends.
/// </summary>
internal interface ICoordinatorFactory : IAsyncDisposable
{
    /// <param name="writeLine">Takes each line that the coordinator, the engine or an SDK harness logs for this job.</param>
    ICoordinator Create(Submission submission, ExecutionRequest request, Action<LogLine> writeLine);
}
