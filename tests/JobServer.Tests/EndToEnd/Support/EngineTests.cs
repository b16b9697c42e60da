using JobServer.Testing;
using JobServer.Testing.Sdk;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.EndToEnd;

/// <summary>
/// The base of a suite whose tests hold on every engine. The suite is abstract, and has two subclasses that run it: one named
/// …OnEmbedded and one named …OnSpark.
/// </summary>
/// <remarks>
/// A test builds <see cref="Pipeline"/> and runs it on a real server process. Its DoFns run in the test's own process, in the loopback
/// environment, so they can share variables with the test.
/// </remarks>
public abstract class EngineTests(SharedServer shared) : IAsyncLifetime
{
    protected ServerProcess Server => shared.Server;

    protected JobClient Client => Server.Client;

    protected ScriptedPipeline Pipeline { get; } = new();

    public Task InitializeAsync() => Task.CompletedTask;

    /// <summary>Cancels the jobs that the test left running, which would take slots from the next test.</summary>
    public async Task DisposeAsync()
    {
        if (!shared.IsAvailable)
        {
            return;
        }

        var jobs = await Client.Jobs.GetJobsAsync(new());
        foreach (var job in jobs.JobInfo)
        {
            if (job.State is State.Starting or State.Running or State.Draining)
            {
                await Client.Jobs.CancelAsync(new() { JobId = job.JobId });
            }
        }
    }

    /// <summary>Runs <see cref="Pipeline"/>, and throws unless it ends as DONE.</summary>
    protected Task<SubmittedJob> RunAsync() => Client.RunAsync(Pipeline);

    /// <summary>Starts <see cref="Pipeline"/>, and does not wait for it.</summary>
    protected Task<SubmittedJob> SubmitAsync() => Client.SubmitAsync(Pipeline);
}
