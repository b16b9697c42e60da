using System.Security.Cryptography;
using Grpc.Core;
using JobServer.Artifacts;
using JobServer.Configuration;
using JobServer.Hosting;
using Microsoft.Extensions.Logging;

namespace JobServer.Jobs;

/// <summary>A job between Prepare and Run. <see cref="Preparations"/> changes it, under its lock.</summary>
internal sealed class Preparation(Submission submission)
{
    public Submission Submission { get; set; } = submission;

    public string Token { get; } = RandomNumberGenerator.GetHexString(32, lowercase: true);

    /// <summary>Null until staging has succeeded.</summary>
    public JobArtifacts? Artifacts { get; set; }

    /// <summary>Stops the staging that is under way, if any is.</summary>
    public CancellationTokenSource? Staging { get; set; }

    public string? StagingError { get; set; }

    public ITimer? Expiry { get; set; }
}

/// <summary>The jobs that were prepared and not yet run. One whose client falls silent is forgotten, with its files.</summary>
internal sealed class Preparations(ServerSettings settings, ArtifactStore store, TimeProvider time, ILogger logger) : IDisposable
{
    private readonly Lock gate = new();
    private readonly Dictionary<string, Preparation> byId = [];
    private readonly Dictionary<string, Preparation> byToken = [];
    private readonly TimeSpan timeout = settings.Get(Flags.PreparationTimeout);

    public int Count
    {
        get
        {
            lock (gate)
            {
                return byId.Count;
            }
        }
    }

    public Preparation Add(Submission submission)
    {
        lock (gate)
        {
            if (byId.Count >= settings.Get(Flags.MaxPreparations))
            {
                throw Error(StatusCode.ResourceExhausted, $"{byId.Count} jobs are prepared and not yet run, which is this server's limit ({Flags.MaxPreparations}). Try again later.");
            }

            var preparation = new Preparation(submission);
            byId[submission.Id] = byToken[preparation.Token] = preparation;
            preparation.Expiry = time.CreateTimer(_ => Expire(preparation), null, timeout, Timeout.InfiniteTimeSpan);
            return preparation;
        }
    }

    /// <summary>Starts an attempt at staging. Go tries again when one fails, so a new attempt takes over from an old one.</summary>
    /// <returns>Null if the job is staged already.</returns>
    public Preparation? BeginStaging(string token, CancellationTokenSource attempt)
    {
        lock (gate)
        {
            var preparation = byToken.GetValueOrDefault(token) ?? throw Error(StatusCode.NotFound, Unknown("this staging token"));
            if (preparation.Artifacts is not null)
            {
                return null;
            }

            _ = preparation.Staging?.CancelAsync();
            preparation.Staging = attempt;
            Touch(preparation);
            return preparation;
        }
    }

    public void Touch(Preparation preparation) => preparation.Expiry?.Change(timeout, Timeout.InfiniteTimeSpan);

    /// <param name="staged">Makes the staged submission. It is called only if the attempt still counts.</param>
    /// <returns>Whether the preparation took the artifacts.</returns>
    public bool CompleteStaging(Preparation preparation, CancellationTokenSource attempt, JobArtifacts artifacts, Func<Submission> staged)
    {
        lock (gate)
        {
            if (preparation.Staging != attempt)
            {
                return false;
            }

            (preparation.Staging, preparation.Artifacts, preparation.Submission) = (null, artifacts, staged());
            return true;
        }
    }

    public void FailStaging(Preparation preparation, CancellationTokenSource attempt, string error)
    {
        lock (gate)
        {
            if (preparation.Staging == attempt)
            {
                (preparation.Staging, preparation.StagingError) = (null, error);
            }
        }
    }

    /// <summary>Hands a staged job to <paramref name="run"/>, and forgets it unless that throws.</summary>
    /// <returns>Null if there is no such preparation.</returns>
    public Job? Run(string id, Func<Submission, JobArtifacts, string, Job> run)
    {
        lock (gate)
        {
            if (!byId.TryGetValue(id, out var preparation))
            {
                return null;
            }

            if (preparation.Artifacts is null
                && preparation.Submission.Pipeline.Components.Environments.Values.SelectMany(EnvironmentTree.Flatten).Any(each => each.Dependencies.Count > 0))
            {
                throw Error(StatusCode.FailedPrecondition, $"The job's artifacts have not been staged. {preparation.StagingError}".TrimEnd());
            }

            var job = run(preparation.Submission, preparation.Artifacts ?? new JobArtifacts(store), preparation.Token);
            preparation.Artifacts = null;
            Forget(preparation);
            return job;
        }
    }

    /// <summary>The staged files of the prepared job with this token.</summary>
    public JobArtifacts? ArtifactsOf(string token)
    {
        lock (gate)
        {
            return byToken.GetValueOrDefault(token)?.Artifacts;
        }
    }

    public string Unknown(string what) =>
        $"No prepared job has {what}. A job is forgotten if its client is silent for {FlagValues.FormatDuration(timeout)} ({Flags.PreparationTimeout}), or the server restarts.";

    public void Dispose()
    {
        lock (gate)
        {
            byId.Values.ToList().ForEach(preparation => Forget(preparation));
        }
    }

    private static RpcException Error(StatusCode code, string message) => new(new Status(code, message));

    private void Expire(Preparation preparation)
    {
        lock (gate)
        {
            if (Forget(preparation))
            {
                logger.PreparationExpired(preparation.Submission.Id);
            }
        }
    }

    private bool Forget(Preparation preparation)
    {
        preparation.Expiry?.Dispose();
        preparation.Artifacts?.Dispose();
        _ = preparation.Staging?.CancelAsync();
        preparation.Staging = null;
        return byId.Remove(preparation.Submission.Id) && byToken.Remove(preparation.Token);
    }
}
