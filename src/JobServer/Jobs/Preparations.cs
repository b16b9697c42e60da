using System.Security.Cryptography;
using Grpc.Core;
using JobServer.Artifacts;
using JobServer.Configuration;
using JobServer.Hosting;
using JobServer.Model.Environments;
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
    private readonly Lock _gate = new();
    private readonly Dictionary<string, Preparation> _byId = [];
    private readonly Dictionary<string, Preparation> _byToken = [];
    private readonly TimeSpan _timeout = settings.Get(Flags.PreparationTimeout);

    public int Count
    {
        get
        {
            lock (_gate)
            {
                return _byId.Count;
            }
        }
    }

    public Preparation Add(Submission submission)
    {
        lock (_gate)
        {
            if (_byId.Count >= settings.Get(Flags.MaxPreparations))
            {
                throw Error(StatusCode.ResourceExhausted, $"{_byId.Count} jobs are prepared and not yet run, which is this server's limit ({Flags.MaxPreparations}). Try again later.");
            }

            var preparation = new Preparation(submission);
            _byId[submission.Id] = _byToken[preparation.Token] = preparation;
            preparation.Expiry = time.CreateTimer(_ => Expire(preparation), null, _timeout, Timeout.InfiniteTimeSpan);
            return preparation;
        }
    }

    /// <summary>Starts an attempt at staging. Go tries again when one fails, so a new attempt takes over from an old one.</summary>
    /// <returns>Null if the job is staged already.</returns>
    public Preparation? BeginStaging(string token, CancellationTokenSource attempt)
    {
        lock (_gate)
        {
            var preparation = _byToken.GetValueOrDefault(token) ?? throw Error(StatusCode.NotFound, Unknown("this staging token"));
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

    public void Touch(Preparation preparation) => preparation.Expiry?.Change(_timeout, Timeout.InfiniteTimeSpan);

    /// <param name="staged">Makes the staged submission. It is called only if the attempt still counts.</param>
    /// <returns>Whether the preparation took the artifacts.</returns>
    public bool CompleteStaging(Preparation preparation, CancellationTokenSource attempt, JobArtifacts artifacts, Func<Submission> staged)
    {
        lock (_gate)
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
        lock (_gate)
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
        lock (_gate)
        {
            if (!_byId.TryGetValue(id, out var preparation))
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
        lock (_gate)
        {
            return _byToken.GetValueOrDefault(token)?.Artifacts;
        }
    }

    public string Unknown(string what) =>
        $"No prepared job has {what}. A job is forgotten if its client is silent for {FlagValues.FormatDuration(_timeout)} ({Flags.PreparationTimeout}), or the server restarts.";

    public void Dispose()
    {
        lock (_gate)
        {
            _byId.Values.ToList().ForEach(preparation => Forget(preparation));
        }
    }

    private static RpcException Error(StatusCode code, string message) => new(new Status(code, message));

    private void Expire(Preparation preparation)
    {
        lock (_gate)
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
        return _byId.Remove(preparation.Submission.Id) && _byToken.Remove(preparation.Token);
    }
}
