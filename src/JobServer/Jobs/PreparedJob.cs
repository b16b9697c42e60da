using System.Security.Cryptography;
using JobServer.Artifacts;

namespace JobServer.Jobs;

/// <summary>
/// A job between Prepare and Run, while its client stages artifacts. The Job API calls this a preparation.
/// Only <see cref="PreparedJobs"/> changes it, under its lock.
/// </summary>
internal sealed class PreparedJob(Submission submission)
{
    private const int TokenHexDigits = 32;

    public Submission Submission { get; set; } = submission;

    /// <summary>The secret with which the job's client stages its artifacts, and reads them back.</summary>
    public string StagingToken { get; } = RandomNumberGenerator.GetHexString(TokenHexDigits, lowercase: true);

    /// <summary>Null until staging has succeeded, or Run has found that there is nothing to stage.</summary>
    public JobArtifacts? Artifacts { get; set; }

    /// <summary>Identifies and cancels the attempt at staging that is under way. Null if there is none.</summary>
    public CancellationTokenSource? StagingAttempt { get; set; }

    /// <summary>Why the last attempt at staging failed.</summary>
    public string? StagingError { get; set; }

    /// <summary>Not null while a call of Run has claimed the job. It completes when the claim ends.</summary>
    public TaskCompletionSource? Claim { get; set; }

    /// <summary>Fires when the client has been silent for <c>--preparation-timeout</c>.</summary>
    public ITimer? ExpiryTimer { get; set; }
}
