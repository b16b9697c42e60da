using JobServer.Execution.Checkpoints;
using JobServer.Execution.Tests.Simulation;
using JobServer.Model;

namespace JobServer.Execution.Tests.Coordination;

/// <summary>
/// A job is paused in a call to its store, for so long that another job takes its folder. The other job runs inside that call, so
/// the first one's clock stands still, and its request takes effect only afterwards.
/// </summary>
public sealed class FencingTests
{
    private const int Count = 4;

    /// <param name="successorsRounds">With few, the successor's checkpoints still need the files that it has inherited.</param>
    [Theory]
    [InlineData(0)]
    [InlineData(1)]
    [InlineData(2)]
    public void A_job_that_is_paused_in_any_call_does_its_successor_no_harm(int successorsRounds)
    {
        var pausedCall = 0;
        while (PauseAndCheck(pausedCall, successorsRounds))
        {
            pausedCall++;
        }

        Assert.True(pausedCall > 4 * Count, $"The job made only {pausedCall} calls.");
    }

    [Fact]
    public void A_job_whose_manifest_comes_late_finalizes_nothing_more_and_names_its_successor()
    {
        using var paused = new SummingJob("first");
        using var successor = new SummingJob("second", paused);
        paused.Store.BeforeCall = (call, name) =>
        {
            if (call == StoreCall.Upload && ManifestId.Parse(name)?.Number == 2)
            {
                successor.Run();
            }
        };

        var failure = Assert.Throws<FailureException>(() => paused.Run());

        Assert.Contains("memory://store is in use by another job, 'second' (second-id).", failure.Message);
        Assert.Equal([1], paused.Finalized);
        Assert.Equal([2, 3], successor.Finalized);
        Assert.Equal([6], successor.Sums);
    }

    [Fact]
    public void A_job_whose_claim_is_deleted_by_hand_says_so()
    {
        using var job = new SummingJob();
        job.OnFinalized = _ => job.Store.Delete(job.Store.Files.Keys.Single(name => FolderClaim.EpochOf(name) is not null));

        var failure = Assert.Throws<FailureException>(() => job.Run());

        Assert.Contains("which shows that this job holds the checkpoint folder memory://store, has gone", failure.Message);
        Assert.Equal([1], job.Finalized);
    }

    [Fact]
    public void A_folder_whose_manifests_have_no_epoch_resumes_and_its_numbers_go_on()
    {
        using var first = new SummingJob("first");
        using var second = new SummingJob("second", first);
        first.OnFinalized = _ => first.Suspend();
        first.Run();
        var manifest = Assert.Single(ManifestId.NewestFirst(first.Store.Files.Keys));
        first.Store.Put("checkpoint-000000000001", first.Store.Files[manifest.FileName]);
        first.Store.Delete(manifest.FileName);
        first.Store.Delete(first.Store.Files.Keys.Single(name => FolderClaim.EpochOf(name) is not null));
        first.Store.Put($"lease-{Guid.NewGuid():N}-7", []);

        second.Run();

        Assert.Equal([2, 3], second.Finalized);
        Assert.Equal([6], second.Sums);
        Assert.Contains(second.Log, line => line.Contains("is leased to another job", StringComparison.Ordinal));
        Assert.Equal([new(Epoch: 1, Number: 4), new(Epoch: 1, Number: 3)], ManifestId.NewestFirst(second.Store.Files.Keys));
        Assert.DoesNotContain(second.Store.Files.Keys, name => name.StartsWith("lease-", StringComparison.Ordinal));
    }

    /// <returns>False if the job makes no call with that number.</returns>
    private static bool PauseAndCheck(int pausedCall, int successorsRounds)
    {
        using var paused = new SummingJob("first") { Count = Count };
        using var successor = new SummingJob("second", paused) { Count = Count };
        using var last = new SummingJob("third", paused) { Count = Count };
        var calls = 0;
        Dictionary<string, byte[]>? newestCheckpoint = null;
        var hadBegun = false;
        paused.Store.BeforeCall = (_, _) =>
        {
            calls++;
            if (calls == pausedCall + 1)
            {
                hadBegun = pausedCall > 0;
                RunAndSuspend(successor, successorsRounds);
                newestCheckpoint = NewestCheckpoint(successor.Store);
            }
        };

        var failure = Record.Exception(() => paused.Run());
        if (newestCheckpoint is null)
        {
            return false;
        }

        // A job that had not begun simply resumes from its successor's checkpoint.
        if (hadBegun)
        {
            Assert.All(newestCheckpoint, file => Assert.Same(file.Value, last.Store.Files.GetValueOrDefault(file.Key)));
            Assert.True(failure is null or FailureException, $"{failure}");
        }

        if (hadBegun && successor.Finalized.Count > 0)
        {
            Assert.Contains(ManifestId.NewestFirst(last.Store.Files.Keys)[0].FileName, newestCheckpoint.Keys);
        }

        last.Run();

        // A number that is finalized twice was read again after it had been acknowledged.
        Assert.Distinct([.. paused.Finalized, .. successor.Finalized, .. last.Finalized]);
        Assert.Equal([10], paused.Sums.Concat(successor.Sums).Concat(last.Sums).Distinct());
        Assert.DoesNotContain(last.Log, line => line.Contains("cannot be used", StringComparison.Ordinal));
        return true;
    }

    private static void RunAndSuspend(SummingJob job, int rounds)
    {
        void SuspendIfDone()
        {
            if (job.Finalized.Count >= rounds)
            {
                job.Suspend();
            }
        }

        job.Store.BeforeCall = (_, _) => SuspendIfDone();
        job.OnFinalized = _ => SuspendIfDone();
        job.Run();
    }

    /// <returns>The bytes of the newest manifest and of each file that it names.</returns>
    private static Dictionary<string, byte[]> NewestCheckpoint(MemoryStore store)
    {
        if (store.WholeManifests().FirstOrDefault() is not { } manifest)
        {
            return [];
        }

        var names = manifest.Files.Keys.Append(ManifestId.NewestFirst(store.Files.Keys)[0].FileName);
        return names.ToDictionary(name => name, name => store.Files[name]);
    }
}
