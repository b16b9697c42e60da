using JobServer.Execution.Checkpoints;
using JobServer.Execution.Tests.Simulation;
using JobServer.Model;
using JobServer.Planning;
using JobServer.Protocol;
using JobServer.Storage;
using JobServer.Testing.Sdk;

namespace JobServer.Execution.Tests.Coordination;

/// <summary>How rounds are committed while the store or the engine fails, and what a job without checkpoints is told.</summary>
public sealed class CommitterTests : IDisposable
{
    private readonly SummingJob _job = new();

    [Fact]
    public void A_short_outage_fails_no_commit_and_gives_one_warning()
    {
        GoDownAtSecondCheckpoint(StoreCall.Upload, TimeSpan.FromSeconds(20));

        Assert.Equal(RunOutcome.Done, _job.Run());

        Assert.Equal([6], _job.Sums);
        Assert.Equal([1, 2, 3], _job.Finalized);
        Assert.Equal(["The store memory://store is failing, so calls to it are being tried again. It is down."], _job.Log);
    }

    [Fact]
    public void A_call_is_given_up_after_about_half_a_minute()
    {
        GoDownAtSecondCheckpoint(StoreCall.Upload, TimeSpan.FromHours(1));

        var failure = Assert.Throws<FailureException>(() => _job.Run());

        Assert.Contains("It is down.", failure.Message);
        Assert.InRange(_job.Elapsed.TotalSeconds, 30, 40);
        Assert.Equal([1], _job.Finalized);
    }

    [Theory]
    [InlineData(true)]
    [InlineData(false)]
    public void A_commit_that_failed_in_a_long_outage_is_completed_under_the_same_number(bool beforeManifest)
    {
        _job.MaxRetries = 10;
        GoDownAtSecondCheckpoint(beforeManifest ? StoreCall.Upload : StoreCall.Download, TimeSpan.FromSeconds(100));

        Assert.Equal(RunOutcome.Done, _job.Run());

        Assert.Equal([6], _job.Sums);
        Assert.Equal([1, 2, 3], _job.Finalized);
        Assert.Equal([4, 3], _job.Store.WholeManifests().Select(manifest => manifest.Number));
        Assert.Equal(2, _job.Log.Count(line => line.Contains("is failing", StringComparison.Ordinal)));
        Assert.Empty(_job.DeadFiles);
    }

    [Fact]
    public void Bundles_are_still_finalized_if_the_commit_does_not_reach_the_workers_at_first()
    {
        var commits = 0;
        _job.MaxRetries = 1;
        _job.BeforeCommit = () =>
        {
            commits++;
            if (commits == 2)
            {
                throw new FailureException(Failure.Types.Kind.Lost, "The commit was lost.");
            }
        };

        _job.Run();

        Assert.Equal([1, 2, 3], _job.Finalized);
    }

    [Fact]
    public void Cancelling_does_not_wait_for_the_retries()
    {
        GoDownAtSecondCheckpoint(StoreCall.Upload, TimeSpan.FromHours(1));
        _job.OnFinalized = _ => _job.CancelAfter(TimeSpan.FromSeconds(2));

        Assert.ThrowsAny<OperationCanceledException>(() => _job.Run());

        Assert.InRange(_job.Elapsed.TotalSeconds, 2, 6);
    }

    [Fact]
    public void A_failure_that_cannot_pass_is_not_tried_again()
    {
        var uploads = 0;
        _job.Store.BeforeCall = (call, name) =>
        {
            if (call == StoreCall.Upload && ManifestId.Parse(name) is not null)
            {
                uploads++;
                throw new NonRetryableStoreException("Permission denied.");
            }
        };

        Assert.Contains("Permission denied.", Assert.Throws<FailureException>(() => _job.Run()).Message);
        Assert.Equal(1, uploads);
    }

    [Theory]
    [InlineData(false, true, 1)]
    [InlineData(false, false, 0)]
    [InlineData(true, true, 0)]
    public void A_source_that_is_acknowledged_without_checkpoints_is_named_once(bool checkpoints, bool acknowledges, int warnings)
    {
        var pipeline = new ScriptedPipeline();
        var read = new DoFn<long, long>((_, context) =>
        {
            foreach (var number in context.Claims())
            {
                if (acknowledges)
                {
                    context.OnCommit(() => _job.Finalized.Add(number));
                }
            }
        });
        pipeline.TestStream<long>(stream => stream.Add((1, 0)).Add((2, 0)))
            .ParDo("Read the queue", read with { Restriction = _ => new(0, 1), Finalizes = true });
        _job.TakesCheckpoints = checkpoints;

        _job.Run(Planner.Plan(pipeline.ToProto()));

        Assert.Equal(warnings, _job.Log.Count);
        Assert.All(_job.Log, line => Assert.Matches("the bundles of 'Read the queue' are finalized.*Give checkpoint_dir", line));
    }

    public void Dispose() => _job.Dispose();

    /// <param name="firstToFail">The manifest's upload, or the download that then checks the job's claim.</param>
    private void GoDownAtSecondCheckpoint(StoreCall firstToFail, TimeSpan duration)
    {
        TimeSpan? downUntil = null;
        _job.Store.BeforeCall = (call, name) =>
        {
            if (call == firstToFail && _job.Finalized.Count == 1 && !StoreNames.IsData(name))
            {
                downUntil ??= _job.Elapsed + duration;
            }

            if (_job.Elapsed < downUntil)
            {
                throw new IOException("It is down.");
            }
        };
    }
}
