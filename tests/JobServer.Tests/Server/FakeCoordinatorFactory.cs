using System.Collections.Concurrent;
using JobServer.Execution;
using JobServer.Jobs;
using JobServer.Protocol;

namespace JobServer.Tests.Server;

/// <summary>Gives each job a <see cref="FakeRun"/> as its coordinator, and lets a test wait for it.</summary>
internal sealed class FakeCoordinatorFactory : ICoordinatorFactory
{
    // An entry is made by whichever comes first: the job, or the test that waits for it.
    private readonly ConcurrentDictionary<string, TaskCompletionSource<FakeRun>> _startedById = [];

    /// <summary>Waits until the job with this id is running.</summary>
    public Task<FakeRun> RunOf(string id) => Started(id).Task.WaitAsync(TestServer.Deadline);

    public bool HasStarted(string id) => Started(id).Task.IsCompleted;

    public ICoordinator Create(Submission submission, ExecutionRequest request, Action<LogLine> writeLine) =>
        new FakeRun(request, writeLine, Started(submission.Id));

    public ValueTask DisposeAsync() => ValueTask.CompletedTask;

    private TaskCompletionSource<FakeRun> Started(string id) =>
        _startedById.GetOrAdd(id, _ => new(TaskCreationOptions.RunContinuationsAsynchronously));
}
