using Grpc.Core;
using JobServer.Artifacts;
using JobServer.Configuration;
using JobServer.Hosting;
using JobServer.Model.Environments;
using JobServer.Protocol.Pipelines;
using Microsoft.Extensions.Logging;

namespace JobServer.Jobs;

/// <summary>
/// The jobs that were prepared and not yet run. A job whose client falls silent is forgotten, with its staged files.
/// The Job API and the two artifact APIs use it, from any thread.
/// </summary>
internal sealed class PreparedJobs(ServerSettings settings, ArtifactStore store, TimeProvider time, ILogger logger) : IDisposable
{
    private readonly Lock _lock = new();
    private readonly Dictionary<string, PreparedJob> _byId = [];
    private readonly Dictionary<string, PreparedJob> _byToken = [];
    private readonly TimeSpan _timeout = settings.Get(Flags.PreparationTimeout);

    public int Count
    {
        get
        {
            lock (_lock)
            {
                return _byId.Count;
            }
        }
    }

    /// <exception cref="RpcException">Too many jobs are prepared.</exception>
    public PreparedJob Add(Submission submission)
    {
        lock (_lock)
        {
            if (_byId.Count >= settings.Get(Flags.MaxPreparations))
            {
                var message = $"{_byId.Count} jobs are prepared and not yet run, "
                    + $"which is this server's limit ({Flags.MaxPreparations}). Try again later.";
                throw new RpcException(new Status(StatusCode.ResourceExhausted, message));
            }

            var job = new PreparedJob(submission);
            _byId[submission.Id] = job;
            _byToken[job.StagingToken] = job;
            job.ExpiryTimer = time.CreateTimer(_ => Expire(job), null, _timeout, Timeout.InfiniteTimeSpan);
            return job;
        }
    }

    /// <summary>Restarts the job's timeout, because its client has shown that it is still there.</summary>
    public void PostponeExpiry(PreparedJob job) => job.ExpiryTimer?.Change(_timeout, Timeout.InfiniteTimeSpan);

    /// <summary>
    /// Starts an attempt at staging, and cancels any earlier one, because Go's client tries again when an attempt fails. See
    /// https://github.com/apache/beam/blob/master/sdks/go/pkg/beam/runners/universal/runnerlib/stage.go
    /// </summary>
    /// <returns>Null if the job is staged already.</returns>
    /// <exception cref="RpcException">No prepared job has this token.</exception>
    public PreparedJob? BeginStaging(string token, CancellationTokenSource attempt)
    {
        lock (_lock)
        {
            if (!_byToken.TryGetValue(token, out var job))
            {
                throw new RpcException(new Status(StatusCode.NotFound, NotFoundMessage("this staging token")));
            }

            if (job.Artifacts is not null)
            {
                return null;
            }

            CancelStaging(job);
            job.StagingAttempt = attempt;
            PostponeExpiry(job);
            return job;
        }
    }

    /// <summary>Gives the job the result of an attempt at staging.</summary>
    /// <returns>False if the attempt was cancelled or replaced, in which case the caller still owns the artifacts.</returns>
    public bool TryCompleteStaging(
        PreparedJob job, CancellationTokenSource attempt, JobArtifacts artifacts, Pipeline staged, IEnumerable<string> warnings)
    {
        lock (_lock)
        {
            if (job.StagingAttempt != attempt)
            {
                return false;
            }

            job.Submission = job.Submission.WithStagedPipeline(staged, warnings);
            job.Artifacts = artifacts;
            job.StagingAttempt = null;
            return true;
        }
    }

    /// <summary>Keeps the reason why an attempt failed, to repeat it if the client goes on to call Run.</summary>
    public void FailStaging(PreparedJob job, CancellationTokenSource attempt, string reason)
    {
        lock (_lock)
        {
            if (job.StagingAttempt == attempt)
            {
                job.StagingAttempt = null;
                job.StagingError = reason;
            }
        }
    }

    /// <summary>
    /// Reserves a job for one call of Run, which must follow with <see cref="RemoveClaimed"/> or <see cref="ReleaseClaim"/>.
    /// A claimed job has its <see cref="PreparedJob.Artifacts"/> and does not change, so the caller needs no lock to use it.
    /// If another call has claimed the job, this waits for that call's outcome.
    /// </summary>
    /// <returns>Null if no job with this id is prepared, which includes one that another call has run.</returns>
    /// <exception cref="RpcException">The job has artifacts that are not staged.</exception>
    public async Task<PreparedJob?> ClaimAsync(string id)
    {
        while (true)
        {
            Task otherClaim;
            lock (_lock)
            {
                if (!_byId.TryGetValue(id, out var job))
                {
                    return null;
                }

                if (job.Claim is null)
                {
                    Claim(job);
                    return job;
                }

                otherClaim = job.Claim.Task;
            }

            await otherClaim;
        }
    }

    /// <summary>Forgets a claimed job that is in the <see cref="JobRegistry"/>. Its <see cref="LiveJob"/> owns the artifacts.</summary>
    public void RemoveClaimed(PreparedJob job)
    {
        lock (_lock)
        {
            Remove(job);
            EndClaim(job);
        }
    }

    /// <summary>Gives back a claimed job that could not be run. It stays prepared, so that its client can try again.</summary>
    public void ReleaseClaim(PreparedJob job)
    {
        lock (_lock)
        {
            EndClaim(job);

            // The server began to stop during the claim, and left the artifacts to the claimant.
            if (!_byId.ContainsKey(job.Submission.Id))
            {
                job.Artifacts?.Dispose();
            }
        }
    }

    /// <summary>The staged files of the prepared job with this staging token, if there is one.</summary>
    public JobArtifacts? ArtifactsOf(string token)
    {
        lock (_lock)
        {
            return _byToken.GetValueOrDefault(token)?.Artifacts;
        }
    }

    /// <param name="key">What the client gave, such as "this staging token".</param>
    public string NotFoundMessage(string key) =>
        $"No prepared job has {key}. A job is forgotten if its client is silent for {FlagValues.FormatDuration(_timeout)} "
        + $"({Flags.PreparationTimeout}), or the server restarts.";

    public void Dispose()
    {
        lock (_lock)
        {
            foreach (var job in _byId.Values.ToList())
            {
                Remove(job);
            }
        }
    }

    private static bool HasDependencies(Pipeline pipeline)
    {
        var environments = pipeline.Components.Environments.Values.SelectMany(EnvironmentTree.Flatten);
        return environments.Any(environment => environment.Dependencies.Count > 0);
    }

    private static void CancelStaging(PreparedJob job)
    {
        // CancelAsync runs the token's callbacks on the thread pool, and so not under the lock.
        _ = job.StagingAttempt?.CancelAsync();
        job.StagingAttempt = null;
    }

    private static void EndClaim(PreparedJob job)
    {
        job.Claim?.SetResult();
        job.Claim = null;
    }

    private void Claim(PreparedJob job)
    {
        if (job.Artifacts is null)
        {
            if (HasDependencies(job.Submission.Pipeline))
            {
                var message = $"The job's artifacts have not been staged. {job.StagingError}".TrimEnd();
                throw new RpcException(new Status(StatusCode.FailedPrecondition, message));
            }

            // A client with nothing to stage may skip staging.
            CancelStaging(job);
            job.Artifacts = new JobArtifacts(store);
        }

        job.Claim = new TaskCompletionSource(TaskCreationOptions.RunContinuationsAsynchronously);
    }

    private void Expire(PreparedJob job)
    {
        lock (_lock)
        {
            if (job.Claim is not null)
            {
                PostponeExpiry(job);
            }
            else if (_byId.ContainsKey(job.Submission.Id))
            {
                Remove(job);
                logger.PreparationExpired(job.Submission.Id);
            }
        }
    }

    private void Remove(PreparedJob job)
    {
        _byId.Remove(job.Submission.Id);
        _byToken.Remove(job.StagingToken);
        job.ExpiryTimer?.Dispose();
        if (job.Claim is null)
        {
            job.Artifacts?.Dispose();
        }

        CancelStaging(job);
    }
}
