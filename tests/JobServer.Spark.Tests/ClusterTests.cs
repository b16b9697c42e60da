using System.Collections.Concurrent;
using System.Diagnostics;
using System.Text;
using JobServer.Spark.Tests.Support;
using JobServer.Testing;
using JobServer.Testing.Sdk;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Spark.Tests;

/// <summary>Jobs that share one warm application.</summary>
[Collection(nameof(OnWarmCluster))]
public sealed class ClusterTests(WarmCluster warm)
{
    [SkippableFact]
    public async Task Jobs_side_by_side_share_the_application_and_its_artifacts()
    {
        var cluster = await warm.GetAsync();
        var common = new string('c', 5 << 20);
        async Task RunJobAsync(int number)
        {
            var pipeline = new ScriptedPipeline(Environments.Process());
            pipeline.Artifacts["common.txt"] = Encoding.UTF8.GetBytes(common);
            pipeline.Artifacts["own.txt"] = Encoding.UTF8.GetBytes($"job {number}");
            pipeline.Artifacts["empty.txt"] = [];
            var contents = pipeline.Create("common.txt", "own.txt", "empty.txt").ParDo("Read", Library.ReadArtifact()).Collect();

            await cluster.Client.RunAsync(pipeline);
            Assert.Equal(["", common, $"job {number}"], contents.Sorted);
        }

        await Task.WhenAll(RunJobAsync(0), RunJobAsync(1));
        Assert.Single(cluster.Submissions);
    }

    [SkippableFact]
    public async Task A_side_input_far_larger_than_a_tasks_result_arrives_whole()
    {
        var cluster = await warm.GetAsync();
        static long SumOf(byte[] bytes) => bytes.Sum(each => (long)each);
        static byte[] Noise(long seed)
        {
            // Random bytes do not compress, and the first element alone is larger than a task's result.
            var bytes = new byte[seed == 0 ? 3 << 20 : 50_000];
            new Random((int)seed).NextBytes(bytes);
            return bytes;
        }

        var pipeline = new ScriptedPipeline();
        var side = pipeline.Range(200).Map(Noise).AsIterable();
        var total = pipeline.Impulse().ParDo<long>("Add", (_, context) => context.Emit(context.Read(side).Sum(SumOf)), side).Collect();

        await cluster.Client.RunAsync(pipeline);
        Assert.Equal([Enumerable.Range(0, 200).Sum(seed => SumOf(Noise(seed)))], total.Values);
    }

    [SkippableFact]
    public async Task A_users_exception_is_retried_and_the_last_one_reaches_the_client_whole()
    {
        var cluster = await warm.GetAsync();
        var pipeline = new ScriptedPipeline();
        var attempts = 0;

        // This is longer than the summary that goes through Spark's exception, so it must come by the other route.
        var longText = new string('x', 10_000);
        pipeline.Impulse().ParDo<long>("Explode", (_, _) =>
        {
            var attempt = Interlocked.Increment(ref attempts);
            throw new InvalidOperationException($"{longText} attempt {attempt}.");
        });

        var job = await cluster.Client.SubmitAsync(pipeline);
        var error = await job.FailsAsync();

        Assert.Equal(4, attempts);
        Assert.Contains("Explode", error);
        Assert.Contains($"{longText} attempt 4.", error);
        Assert.DoesNotContain("[beam", error);
    }

    [SkippableFact]
    public async Task A_harness_that_cannot_start_fails_the_job_with_its_command()
    {
        var cluster = await warm.GetAsync();
        var pipeline = new ScriptedPipeline(Environments.Process(cluster.Folder["no such program"]));
        pipeline.Create(1L).Collect();

        var job = await cluster.Client.SubmitAsync(pipeline);

        Assert.Contains("no such program", await job.FailsAsync());
    }

    [SkippableFact]
    public async Task A_worker_that_is_killed_costs_a_retry()
    {
        var cluster = await warm.GetAsync();
        var killed = new ConcurrentBag<int>();
        void KillWorkersOnce()
        {
            lock (killed)
            {
                if (!killed.IsEmpty)
                {
                    return;
                }

                foreach (var worker in cluster.Workers)
                {
                    killed.Add(worker);
                    Process.GetProcessById(worker).Kill();
                }
            }
        }

        var pipeline = new ScriptedPipeline();
        var groups = pipeline.Range(1000).Map(number => (number % 2, number)).GroupByKey();
        var sums = groups.ParDo<long>("Add", (group, context) =>
        {
            KillWorkersOnce();
            context.Count("groups");
            context.Emit(group.Values.Sum());
        }).Reshuffle().Collect();

        var job = await cluster.Client.RunAsync(pipeline);
        Assert.NotEmpty(killed);
        Assert.Equal([249_500, 250_000], sums.Sorted);
        Assert.Equal(2, await job.CounterAsync("groups"));

        // The bridge says why it gave up on the worker, and passes on the log of the next one.
        await Eventually.TrueAsync(() => cluster.ExecutorLogs.Contains("beam-job-server bridge: The Beam worker"));
        await Eventually.TrueAsync(() => cluster.ExecutorLogs.Contains("INFO beam-job-server worker: Worker"));
    }

    [SkippableFact]
    public async Task Cancelling_a_job_stops_its_harness_before_it_ends_and_spares_the_application()
    {
        var cluster = await warm.GetAsync();
        var hanging = new ScriptedPipeline(Environments.Process());
        hanging.Create(1L).ParDo("Hang", Library.Hang<long>(cluster.Folder["pid"]));
        var job = await cluster.Client.SubmitAsync(hanging);
        await job.UntilAsync(() => File.Exists(cluster.Folder["pid"]));

        await job.CancelAsync();
        await job.EndsAsync(State.Cancelled);
        var harnessId = await File.ReadAllTextAsync(cluster.Folder["pid"]);
        Assert.False(Directory.Exists($"/proc/{harnessId}"));

        var next = new ScriptedPipeline();
        var finalized = next.Create(7L).ParDo("Speak", Library.Log<long>("from the executor")).Collect(onCommit: true);
        var nextJob = await cluster.Client.RunAsync(next);
        Assert.Contains("from the executor", nextJob.Log);
        Assert.Equal([7], finalized.Values);
        Assert.Single(cluster.Submissions);
    }

    [SkippableTheory]
    [InlineData(false)]
    [InlineData(true)]
    public async Task A_job_resumes_from_checkpoints_that_executors_wrote(bool throughHadoop)
    {
        var cluster = await warm.GetAsync();
        var name = $"check points {throughHadoop}";
        var folder = warm.Mounted[name];
        var checkpointDir = throughHadoop ? $"{WarmCluster.HadoopUri}/{name}" : folder;
        var totals = new ConcurrentBag<long>();
        foreach (var available in new[] { 10, 20 })
        {
            var pipeline = SumInState(checkpointDir, available, totals);
            var job = await cluster.Client.SubmitAsync(pipeline);
            await job.UntilAsync(() => totals.Count == available);
            await job.CancelAsync();
            await job.EndsAsync(State.Cancelled);
        }

        // The second job reads only 10 to 19, so its total includes the first job's state.
        Assert.Equal([45, 190], totals.Where(total => total >= 0).Order());
        Assert.NotEmpty(Directory.GetFiles(folder));
    }

    /// <summary>An endless stream that has the numbers below <paramref name="available"/> so far, and adds them up in state.</summary>
    /// <param name="totals">Gets an item when each number is committed: the total for the last number, and -1 for the others.</param>
    private static ScriptedPipeline SumInState(string checkpointDir, int available, ConcurrentBag<long> totals)
    {
        var sum = new BagCell<long>("sum");
        var padding = new BagCell<byte[]>("ballast");
        var source = new DoFn<byte[], (string, long)>((_, context) =>
        {
            foreach (var number in context.Claims(number => number < available))
            {
                context.Emit(("key", number));
            }
        });
        var add = new DoFn<(string, long), long>((pair, context) =>
        {
            // This makes the state several chunks long, and all of them must come back.
            var (_, number) = pair;
            var bytes = new byte[200_000];
            new Random((int)number).NextBytes(bytes);
            context.Add(padding, bytes);
            context.Add(sum, number);

            var isLast = context.Read(padding).Count() == available;
            var total = isLast ? context.Read(sum).Sum() : -1;
            context.OnCommit(() => totals.Add(total));
        });

        var pipeline = new ScriptedPipeline { Options = { ["checkpoint_dir"] = checkpointDir, ["batch_interval_millis"] = 20 } };
        pipeline.Impulse()
            .ParDo("Source", source with { Restriction = _ => new(0, Offsets.Endless), Unbounded = true })
            .ParDo("Add", add with { State = [sum, padding], Finalizes = true });
        return pipeline;
    }
}
