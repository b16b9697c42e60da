using System.Diagnostics;
using JobServer.Execution.Checkpoints;
using JobServer.Execution.Tests.Simulation;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Storage;

namespace JobServer.Execution.Tests.Coordination;

/// <summary>Which files a job removes, and what happens when it cannot or must not remove them.</summary>
public sealed class CleanupTests : IDisposable
{
    private readonly SummingJob _job = new();

    private MemoryStore Store => _job.Store;

    [Fact]
    public void A_work_folder_that_cannot_be_removed_gives_a_warning_and_the_job_is_done()
    {
        _job.AfterEngineEnds = MakeWorkFolderUnremovable;

        Assert.Equal(RunOutcome.Done, _job.Run());

        Assert.Equal([6], _job.Sums);
        Assert.StartsWith($"The job's work folder {_job.WorkFolder} could not be removed", Assert.Single(_job.Log));
    }

    [Fact]
    public void Files_that_cannot_be_removed_do_not_hide_why_a_job_failed()
    {
        _job.InDoFn = _ => throw FailureException.Fatal("The real cause.");
        _job.AfterEngineEnds = () =>
        {
            MakeWorkFolderUnremovable();
            throw new UnauthorizedAccessException("A spill file is locked.");
        };

        var failure = Assert.Throws<FailureException>(() => _job.Run());

        Assert.Contains("The real cause.", failure.Message);
        Assert.Contains(_job.Log, line => line.EndsWith("could not be removed: A spill file is locked.", StringComparison.Ordinal));
        Assert.Contains(_job.Log, line => line.Contains(_job.WorkFolder, StringComparison.Ordinal));
    }

    [Theory]
    [InlineData(true)]
    [InlineData(false)]
    public void Old_files_that_cannot_be_removed_give_one_warning_and_the_job_goes_on(bool checkpoints)
    {
        _job.TakesCheckpoints = checkpoints;
        Store.BeforeCall = (call, name) =>
        {
            if (call == StoreCall.Delete && !name.StartsWith("lease-", StringComparison.Ordinal))
            {
                throw new IOException("Deleting is not allowed.");
            }
        };

        Assert.Equal(RunOutcome.Done, _job.Run());

        Assert.Equal([6], _job.Sums);
        Assert.Equal([1, 2, 3], _job.Finalized);
        var warning = Assert.Single(_job.Log, line => line.Contains("could not be removed", StringComparison.Ordinal));
        Assert.Equal("An old file in memory://store could not be removed: Deleting is not allowed.", warning);
    }

    [Fact]
    public void Data_files_without_a_manifest_are_removed_with_a_warning_and_the_users_own_files_are_not()
    {
        string[] usersFiles = ["data-notes.txt", "holder-of-record", "lease-agreement.pdf"];
        Store.Put(StoreNames.New("state"), [1]);
        Array.ForEach(usersFiles, name => Store.Put(name, [1]));

        Assert.Equal(RunOutcome.Done, _job.Run());

        Assert.StartsWith("memory://store has data files but no checkpoint", Assert.Single(_job.Log));
        Assert.Empty(_job.DeadFiles);
        Assert.All(usersFiles, name => Assert.Contains(name, Store.Files.Keys));
    }

    [Fact]
    public void A_checkpoint_takes_one_upload_and_one_small_download_and_no_listing()
    {
        var calls = new List<StoreCall>();
        _job.Count = 20;
        Store.BeforeCall = (call, name) =>
        {
            var isOwnOfCoordinator = !StoreNames.IsData(name) && !name.StartsWith("lease-", StringComparison.Ordinal);
            if (_job.Finalized.Count is >= 5 and < 15 && isOwnOfCoordinator && call != StoreCall.Delete)
            {
                calls.Add(call);
            }
        };

        _job.Run();

        Assert.Equal(Enumerable.Range(0, 10).SelectMany(_ => new[] { StoreCall.Upload, StoreCall.Download }), calls);
    }

    [Theory]
    [InlineData(true)]
    [InlineData(false)]
    public void The_files_of_attempts_that_did_not_count_are_swept_while_the_job_runs(bool checkpoints)
    {
        var orphan = StoreNames.New("state");
        var wasSwept = false;
        _job.TakesCheckpoints = checkpoints;
        _job.Count = 10;
        _job.StepTime = TimeSpan.FromSeconds(5);
        _job.InDoFn = number =>
        {
            if (number == 1)
            {
                Store.Put(orphan, [1]);
            }

            wasSwept = !Store.Files.ContainsKey(orphan);
        };

        _job.Run();

        Assert.True(wasSwept);
        Assert.Equal([55], _job.Sums);
    }

    [Theory]
    [InlineData(true)]
    [InlineData(false)]
    public void The_files_of_failed_rounds_are_swept_while_the_job_keeps_failing(bool checkpoints)
    {
        var orphan = StoreNames.New("state");
        var hasFailed = false;
        _job.TakesCheckpoints = checkpoints;
        _job.MaxRetries = 10;
        _job.InDoFn = number =>
        {
            if (number == 2 && !hasFailed)
            {
                hasFailed = true;
                Store.Put(orphan, [1]);
            }

            if (Store.Files.ContainsKey(orphan))
            {
                throw new FailureException(Failure.Types.Kind.UserCode, "The round fails for as long as the file is there.");
            }
        };

        Assert.Equal(RunOutcome.Done, _job.Run());

        Assert.True(hasFailed);
        Assert.Equal([6], _job.Sums);
    }

    [Theory]
    [InlineData(true)]
    [InlineData(false)]
    public void A_sweep_spares_the_files_that_the_running_round_has_uploaded(bool checkpoints)
    {
        // Each sweep's listing fails until a task has uploaded a file, and then shows that file in the middle of its round.
        var uncommittedFiles = new List<string>();
        var listedTooEarly = new List<string>();
        var deletedTooEarly = new List<string>();
        _job.TakesCheckpoints = checkpoints;
        _job.Count = 20;
        _job.StepTime = TimeSpan.FromSeconds(2);
        _job.TimeAfterStep = TimeSpan.FromSeconds(5);
        _job.BeforeCommit = uncommittedFiles.Clear;
        Store.BeforeCall = (call, name) =>
        {
            if (call == StoreCall.Upload && StoreNames.IsData(name))
            {
                uncommittedFiles.Add(name);
            }
            else if (call == StoreCall.Delete && uncommittedFiles.Contains(name))
            {
                deletedTooEarly.Add(name);
            }
            else if (call == StoreCall.List && _job.Finalized.Count is > 0 and < 20)
            {
                listedTooEarly.AddRange(uncommittedFiles);
                if (uncommittedFiles.Count == 0)
                {
                    throw new IOException("Not yet.");
                }
            }
        };

        _job.Run();

        Assert.NotEmpty(listedTooEarly);
        Assert.Empty(deletedTooEarly);
        Assert.Equal([210], _job.Sums);
        Assert.All(Store.WholeManifests().SelectMany(manifest => manifest.Files.Keys), name => Assert.Contains(name, Store.Files.Keys));
    }

    [Fact]
    public void A_job_that_is_cancelled_in_a_round_leaves_no_dead_files_and_no_lease()
    {
        _job.Count = 10;
        Store.BeforeCall = (call, name) =>
        {
            if (call == StoreCall.Upload && StoreNames.IsData(name) && _job.Finalized.Count == 5)
            {
                _job.CancelAfter(TimeSpan.Zero);
            }
        };

        Assert.ThrowsAny<OperationCanceledException>(() => _job.Run());

        Assert.Empty(_job.DeadFiles);
        Assert.Equal([5, 4], Store.WholeManifests().Select(manifest => manifest.Number));
        Assert.DoesNotContain(Store.Files.Keys, name => name.StartsWith("lease-", StringComparison.Ordinal));
    }

    [Fact]
    public void More_old_files_than_may_wait_give_a_warning_and_are_all_removed_in_the_end()
    {
        for (var i = 0; i < DeletionQueue.MaxWaitingFiles + 10; i++)
        {
            Store.Put(StoreNames.New("state"), []);
        }

        _job.Run();

        Assert.Single(_job.Log, line => line.StartsWith("Over 10000 old files are waiting", StringComparison.Ordinal));
        Assert.Empty(_job.DeadFiles);
    }

    public void Dispose()
    {
        // .NET cannot remove what MakeWorkFolderUnremovable leaves.
        RunShell("rm -rf work", Path.GetDirectoryName(_job.WorkFolder)!);
        _job.Dispose();
    }

    private static void RunShell(string command, string folder)
    {
        using var shell = Process.Start(new ProcessStartInfo("sh", ["-c", command]) { WorkingDirectory = folder })!;
        shell.WaitForExit();
        Assert.Equal(0, shell.ExitCode);
    }

    /// <summary>Permissions do not stop root, but .NET cannot remove a file whose name is not UTF-8.</summary>
    private void MakeWorkFolderUnremovable()
    {
        Directory.CreateDirectory(_job.WorkFolder);
        RunShell("touch \"$(printf '\\377')\"", _job.WorkFolder);
    }
}
