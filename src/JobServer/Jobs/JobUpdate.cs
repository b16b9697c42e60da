using System.Globalization;
using JobServer.Execution.Updating;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Platform;
using JobServer.Protocol;

namespace JobServer.Jobs;

/// <summary>The job that an update replaces. The history keeps the first two fields with the new job.</summary>
/// <param name="StateFolder">Where it leaves a savepoint, or null if both jobs have one <c>checkpoint_dir</c>.</param>
/// <param name="Running">Null if it had stopped before the server restarted.</param>
internal sealed record UpdateTarget(string JobId, string? StateFolder, Job? Running)
{
    /// <summary>Tells the user of a new job that has failed where the old job's state is, if it is not in their own folder.</summary>
    public Failure WithAdvice(Failure failure)
    {
        if (StateFolder is null || !File.Exists(Path.Combine(StateFolder, SavepointFormat.ManifestName)))
        {
            return failure;
        }

        var advice = $"The last state of the job {JobId} is kept. To start from it, submit a job with savepoint_path={StateFolder}";
        return new Failure(failure) { Message = $"{advice}\n{failure.Message}" };
    }
}

/// <summary>
/// One update, on the side of the new job. Its coordinator calls it, and then its <see cref="LiveJob"/> when the run has ended.
/// </summary>
/// <remarks>
/// <code>
/// 1. The new job is saved in the history, and opens its engine. The old job runs on.
/// 2. Between two rounds, the old job checks that the new pipeline fits its state. If not, the new job fails.
/// 3. Unless they have one checkpoint_dir, the old job writes a savepoint to the server's data folder.
/// 4. The old job takes its last checkpoint, and is saved in the history as UPDATED.
/// 5. The new job starts from that checkpoint or that savepoint.
/// </code>
/// If the server dies before 4 is complete, the next one resumes the old job, and after that the new one. See RestartRecovery.
/// </remarks>
internal sealed class JobUpdate(UpdateTarget target, LiveJob job, Submission submission, TimeProvider time) : IPredecessor
{
    /// <summary>When the old job's last round ended. It is null if that was under an earlier server.</summary>
    private DateTimeOffset? _pausedAt;
    private bool _hasCommitted;

    public string JobId => target.JobId;

    public string? StateFolder => target.StateFolder;

    public bool HasStopped { get; private set; } = target.Running is null;

    public async Task StopAsync(CancellationToken cancel)
    {
        var predecessor = target.Running!;
        if (predecessor.RunningState is not { } state)
        {
            throw FailureException.Fatal($"The job {JobId} ended as {predecessor.State.Name()} before it could be updated.");
        }

        await job.SaveAsync();
        job.Logger.Info($"Waiting for the job {JobId} to end its round and hand over its state.");
        if (StateFolder is not null)
        {
            // A savepoint holds users' data, and its folder's parent is made with the default mode otherwise.
            Folders.CreatePrivate(Path.GetDirectoryName(StateFolder)!);
        }

        _pausedAt = await state.HandOverAsync(submission.AsSuccessor(), StateFolder, cancel);
        await predecessor.Finished.WaitAsync(cancel);
        HasStopped = true;
    }

    public void RoundCommitted()
    {
        if (_hasCommitted)
        {
            return;
        }

        _hasCommitted = true;
        if (_pausedAt is { } pausedAt)
        {
            var millis = (time.GetUtcNow() - pausedAt).TotalMilliseconds.ToString("0", CultureInfo.InvariantCulture);
            job.Logger.Info(
                $"This job has taken over from {JobId}. The stream paused for {millis} ms, "
                + "from the end of that job's last round to the end of this job's first.");
        }

        if (submission.IsResumable)
        {
            RemoveSavepoint();
        }
    }

    /// <summary>A job without checkpoints keeps the savepoint while it runs, and leaves it behind if it fails or never got going.</summary>
    /// <returns>The job's failure, with advice on where the state is.</returns>
    public Failure? Ended(Failure? failure)
    {
        if (failure is not null)
        {
            return target.WithAdvice(failure);
        }

        if (_hasCommitted)
        {
            RemoveSavepoint();
        }
        else if (Directory.Exists(StateFolder))
        {
            job.Logger.Warn($"The job stopped before its first round. The state of the job {JobId} is in the savepoint {StateFolder}");
        }

        return null;
    }

    private void RemoveSavepoint()
    {
        if (StateFolder is not null)
        {
            Folders.TryDelete(StateFolder);
        }
    }
}
