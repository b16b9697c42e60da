using JobServer.Execution.Updating;
using JobServer.History;
using JobServer.Model;

namespace JobServer.Jobs;

/// <summary>
/// Decides which job may use which saved state: each checkpoint folder belongs to one job, and an update takes the state of one running
/// stream. A job claims both before it is accepted, so a second job is refused at once. Any thread may call it.
/// </summary>
/// <param name="lockFolder">Locks a local folder against other processes.</param>
internal sealed class StateClaims(DataFolder data, Func<string, IFolderFileLock> lockFolder)
{
    public const string InUseAdvice = "Stop that job, replace it with the option update, or give this one its own checkpoint_dir.";

    private readonly Lock _lock = new();

    /// <summary>By the folder's normalized address.</summary>
    private readonly Dictionary<string, Holders> _folders = [];

    /// <summary>Refuses early, before the client stages its files, what <see cref="Claim"/> would refuse. It holds nothing.</summary>
    /// <param name="jobs">All the server's jobs.</param>
    /// <exception cref="SubmissionRefusedException" />
    public void Check(Submission submission, IReadOnlyList<Job> jobs)
    {
        var predecessor = FindPredecessor(submission, jobs);
        lock (_lock)
        {
            ThrowIfHeld(submission.CheckpointFolder, exceptBy: predecessor?.Id);
        }

        try
        {
            predecessor?.RunningState?.CheckFit(submission.AsSuccessor());
        }
        catch (FailureException e)
        {
            throw new SubmissionRefusedException([e.Message]);
        }
    }

    /// <summary>Claims what a new job needs.</summary>
    /// <inheritdoc cref="Check"/>
    public StateClaim Claim(Submission submission, IReadOnlyList<Job> jobs)
    {
        var predecessor = FindPredecessor(submission, jobs);
        var folder = submission.CheckpointFolder;
        lock (_lock)
        {
            ThrowIfHeld(folder, exceptBy: predecessor?.Id);
            UpdateTarget? target = null;
            if (predecessor is not null)
            {
                var sharesFolder = folder is not null && _folders.ContainsKey(folder);
                target = new UpdateTarget(predecessor.Id, sharesFolder ? null : data.UpdateFolder(submission.Id), predecessor);
            }

            return Hold(submission.Id, folder, target);
        }
    }

    /// <summary>Claims the folder of a job that an earlier server left.</summary>
    /// <param name="target">The job that it replaced, if it was an update.</param>
    /// <exception cref="SubmissionRefusedException" />
    public StateClaim ClaimAgain(Submission submission, UpdateTarget? target)
    {
        lock (_lock)
        {
            ThrowIfHeld(submission.CheckpointFolder, exceptBy: null);
            return Hold(submission.Id, submission.CheckpointFolder, target);
        }
    }

    /// <summary>Keeps this server's other jobs out of a folder while a job writes a savepoint there.</summary>
    /// <exception cref="FailureException">The folder is in use.</exception>
    public StateClaim ClaimForSavepoint(string jobId, string address)
    {
        var folder = FolderAddress.Normalize(address);
        lock (_lock)
        {
            if (_folders.TryGetValue(folder, out var holders))
            {
                throw FailureException.Fatal($"{folder} is in use by the job {holders.JobIds[^1]}. Give a new or an empty folder.");
            }

            _folders[folder] = new Holders([jobId], FileLock: null);
            return new StateClaim(holdsFileLock: false, target: null, () => Release(jobId, folder));
        }
    }

    /// <returns>Null if the job is not an update.</returns>
    private static Job? FindPredecessor(Submission submission, IReadOnlyList<Job> jobs)
    {
        if (!submission.Options.Update)
        {
            return null;
        }

        var named = jobs.Where(job => job.Name == submission.Name && !job.State.IsFinal()).ToList();
        if (named is not [var predecessor])
        {
            var found = named.Count == 0 ? "none" : $"{named.Count}: {string.Join(", ", named.Select(job => job.Id))}";
            throw new SubmissionRefusedException(
                [$"The option update needs exactly one running job named '{submission.Name}', and this server has {found}. "
                + "Check job_name. To go on from a job that has ended, leave out update, and give its checkpoint_dir."]);
        }

        if (predecessor.State != State.Running)
        {
            throw new SubmissionRefusedException(
                [$"The job {predecessor.Id} is {predecessor.State.Name()}, and only one that is RUNNING can be updated."]);
        }

        if (predecessor.RunningState is null)
        {
            throw new SubmissionRefusedException([$"The job {predecessor.Id} is a batch job, and only a stream can be updated."]);
        }

        return predecessor;
    }

    /// <summary>The caller holds the lock.</summary>
    private void ThrowIfHeld(string? folder, string? exceptBy)
    {
        if (folder is not null && _folders.GetValueOrDefault(folder)?.JobIds.Find(id => id != exceptBy) is { } holder)
        {
            throw new SubmissionRefusedException([$"The checkpoint folder {folder} is in use by the job {holder}. {InUseAdvice}"]);
        }
    }

    /// <summary>The caller holds the lock. An update joins the job that it replaces, so the folder is never free in between.</summary>
    private StateClaim Hold(string jobId, string? folder, UpdateTarget? target)
    {
        if (folder is null)
        {
            return new StateClaim(holdsFileLock: false, target, release: null);
        }

        if (!_folders.TryGetValue(folder, out var holders))
        {
            holders = new Holders([], Path.IsPathFullyQualified(folder) ? lockFolder(folder) : null);
            holders.FileLock?.SetHolder(jobId);
            _folders[folder] = holders;
        }

        holders.JobIds.Add(jobId);
        return new StateClaim(holders.FileLock is not null, target, () => Release(jobId, folder));
    }

    private void Release(string jobId, string folder)
    {
        lock (_lock)
        {
            var holders = _folders[folder];
            holders.JobIds.Remove(jobId);
            if (holders.JobIds is [var remaining])
            {
                holders.FileLock?.SetHolder(remaining);
                return;
            }

            holders.FileLock?.Dispose();
            _folders.Remove(folder);
        }
    }

    /// <param name="JobIds">One job, or during an update two.</param>
    private sealed record Holders(List<string> JobIds, IFolderFileLock? FileLock);
}

/// <summary>What one job has got from <see cref="StateClaims"/>. Any thread may dispose of it, and more than once.</summary>
internal sealed class StateClaim(bool holdsFileLock, UpdateTarget? target, Action? release) : IDisposable
{
    private Action? _release = release;

    public bool HoldsFileLock => holdsFileLock;

    /// <summary>Null unless the job is an update.</summary>
    public UpdateTarget? Target => target;

    public void Dispose() => Interlocked.Exchange(ref _release, null)?.Invoke();
}
