using JobServer.Execution.Updating;
using JobServer.Model;
using JobServer.Protocol.Monitoring;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>
/// One submission by the <see cref="SimulatedUser"/>. It runs on a <see cref="SimulatedServer"/> of its own, and checks that it ends in
/// a way that the faults explain. Only the simulation's thread calls it.
/// </summary>
internal sealed class SimulatedJob(SimulationContext simulation, ResultRecorder recorder, ExecutionRequest request) : IDisposable
{
    /// <summary>Why a job that fits may yet be unable to save or hand over its state.</summary>
    private static readonly string[] ReasonsToDecline = ["stopped before its state could be saved", "is draining", "is already stopping"];

    public SimulatedServer Server { get; } = new(simulation, request);

    /// <summary>It gives null if the job failed.</summary>
    public Task<RunOutcome?> Ended { get; private set; } = null!;

    /// <summary>The update or the rival that was last submitted while this job ran.</summary>
    public SimulatedJob? Follower { get; set; }

    /// <summary>Whether this is an update that must be refused.</summary>
    public bool IsUnfit { get; init; }

    /// <summary>False for an update, until the old job has handed over its state and ended.</summary>
    public bool HasTakenOver => request.Restore.Predecessor?.HasStopped != false;

    public IReadOnlyList<MonitoringInfo> Metrics => Server.Coordinator.Metrics().Committed;

    public IRunningState State => Server.Coordinator.RunningState!;

    public static bool WasDeclined(Exception e) =>
        e is FailureException && ReasonsToDecline.Any(reason => e.Message.Contains(reason, StringComparison.Ordinal));

    public void Start() => Ended = RunAndCheckAsync();

    public void Dispose() => Server.Dispose();

    /// <summary>Requires that the newest checkpoint counts exactly the results that the job does.</summary>
    public void CheckLastCheckpoint()
    {
        var saved = simulation.Store.WholeManifests().FirstOrDefault()?.State.Metrics ?? [];
        var holdsResults = recorder.ResultsCountedIn(Metrics).ToHashSet().SetEquals(recorder.ResultsCountedIn(saved));
        simulation.Require(holdsResults, "The last checkpoint does not hold the job's results.");
    }

    private async Task<RunOutcome?> RunAndCheckAsync()
    {
        // The submitter may be in the middle of another job's step.
        await Task.Yield();
        RunOutcome? outcome = null;
        try
        {
            outcome = await Server.RunAsync();
            simulation.Log($"{request.Spec.JobId} ended as {outcome}");
        }
        catch (Exception e)
        {
            simulation.Log($"{request.Spec.JobId} failed");
            simulation.Require(IsExplained(e), $"The job failed, and no fault explains it: {e}");
        }

        simulation.Require(!Directory.Exists(request.WorkFolder), "The job left its work folder behind.");
        simulation.Require(Server.Coordinator.Progress().RetriesInARow <= simulation.Scenario.RetryLimit, "The job retried too often.");

        // A job whose engine has gone is suspended with the checkpoint that it has.
        var couldSave = simulation.Scenario.Settings.Checkpoints && !Server.HasRival && !simulation.Occurred.Contains(Fault.LoseEngine);
        if (outcome == RunOutcome.Suspended && couldSave)
        {
            CheckLastCheckpoint();
        }

        return outcome;
    }

    private bool IsExplained(Exception e)
    {
        if (Server.HasCrashed && (e is OperationCanceledException || SimulationContext.WasInjected(e)))
        {
            return true;
        }

        if (!HasTakenOver && WasDeclined(e))
        {
            return true;
        }

        if (IsUnfit && e.Message.Contains("which goes on as it is", StringComparison.Ordinal))
        {
            simulation.Occurred.Add(Situation.UpdateRefused);
            return true;
        }

        if (Server.HasRival && e.Message.Contains("is in use by another job", StringComparison.Ordinal))
        {
            if (Server.HasStarted)
            {
                simulation.Occurred.Add(Situation.Fenced);
            }

            return true;
        }

        // The job that has taken the folder deletes the files that it does not need.
        var lacksFile = Server.HasRival && e.Message.Contains("The store has no file", StringComparison.Ordinal);
        if (!SimulationContext.WasInjected(e) && !lacksFile)
        {
            return false;
        }

        // A job that has started may fail only when it has used all its retries.
        var retries = Server.Coordinator.Progress().RetriesInARow;
        var hasReachedLimit = retries == simulation.Scenario.RetryLimit;
        if (hasReachedLimit && retries > 0 && !Server.HasCrashed)
        {
            simulation.Occurred.Add(Situation.RetryLimitReached);
        }

        return hasReachedLimit || !Server.HasStarted || Server.HasCrashed;
    }
}
