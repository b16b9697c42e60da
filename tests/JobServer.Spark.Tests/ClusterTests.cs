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
        var jobs = Enumerable.Range(0, 2).Select(number =>
        {
            var pipeline = new ScriptedPipeline(Environments.Process());
            pipeline.Artifacts["common.txt"] = Encoding.UTF8.GetBytes(new string('c', 5 << 20));
            pipeline.Artifacts["own.txt"] = Encoding.UTF8.GetBytes($"job {number}");
            pipeline.Artifacts["empty.txt"] = [];
            return (pipeline, read: pipeline.Create("common.txt", "own.txt", "empty.txt").ParDo("Read", Library.ReadArtifact()).Collect());
        }).ToList();

        await Task.WhenAll(jobs.Select(job => cluster.Client.RunAsync(job.pipeline)));
        Assert.All(jobs, (job, number) => Assert.Equal(["", new string('c', 5 << 20), $"job {number}"], job.read.Sorted));
        Assert.Single(cluster.Submissions);
    }

    [SkippableFact]
    public async Task A_side_input_far_larger_than_a_tasks_result_arrives_whole()
    {
        var cluster = await warm.GetAsync();
        static byte[] Noise(long seed)
        {
            var bytes = new byte[seed == 0 ? 3 << 20 : 50_000];
            new Random((int)seed).NextBytes(bytes);
            return bytes;
        }

        var pipeline = new ScriptedPipeline();
        var side = pipeline.Range(200).Map(Noise).AsIterable();
        var total = pipeline.Impulse().ParDo<long>("Add", (_, c) => c.Emit(c.Read(side).Sum(bytes => bytes.Sum(each => (long)each))), side).Collect();

        await cluster.Client.RunAsync(pipeline);
        Assert.Equal([Enumerable.Range(0, 200).Sum(seed => Noise(seed).Sum(each => (long)each))], total.Values);
    }

    [SkippableFact]
    public async Task A_users_exception_is_retried_and_the_last_one_reaches_the_client_whole()
    {
        var cluster = await warm.GetAsync();
        var (pipeline, attempts) = (new ScriptedPipeline(), 0);
        pipeline.Impulse().ParDo<long>("Explode", (_, _) => throw new InvalidOperationException($"{new string('x', 10_000)} attempt {Interlocked.Increment(ref attempts)}."));

        var error = await (await cluster.Client.SubmitAsync(pipeline)).FailsAsync();
        Assert.Equal(4, attempts);
        Assert.All(["Explode", $"{new string('x', 10_000)} attempt 4."], part => Assert.Contains(part, error));
        Assert.DoesNotContain("[beam", error);
    }

    [SkippableFact]
    public async Task A_harness_that_cannot_start_fails_the_job_with_its_command()
    {
        var cluster = await warm.GetAsync();
        var pipeline = new ScriptedPipeline(Environments.Process(cluster.Folder["no such program"]));
        pipeline.Create(1L).Collect();
        Assert.Contains("no such program", await (await cluster.Client.SubmitAsync(pipeline)).FailsAsync());
    }

    [SkippableFact]
    public async Task A_worker_that_is_killed_costs_a_retry()
    {
        var cluster = await warm.GetAsync();
        var (pipeline, killed) = (new ScriptedPipeline(), new ConcurrentBag<int>());
        var sums = pipeline.Range(1000).Map(number => (number % 2, number)).GroupByKey().ParDo<long>("Add", (group, c) =>
        {
            lock (killed)
            {
                foreach (var worker in killed.IsEmpty ? cluster.Workers : [])
                {
                    killed.Add(worker);
                    Process.GetProcessById(worker).Kill();
                }
            }

            c.Count("groups");
            c.Emit(group.Values.Sum());
        }).Reshuffle().Collect();

        var job = await cluster.Client.RunAsync(pipeline);
        Assert.NotEmpty(killed);
        Assert.Equal([249_500, 250_000], sums.Sorted);
        Assert.Equal(2, await job.CounterAsync("groups"));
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
        Assert.False(Directory.Exists($"/proc/{await File.ReadAllTextAsync(cluster.Folder["pid"])}"));

        var next = new ScriptedPipeline();
        var finalized = next.Create(7L).ParDo("Speak", Library.Log<long>("from the executor")).Collect(onCommit: true);
        Assert.Contains("from the executor", (await cluster.Client.RunAsync(next)).Log);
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
            var pipeline = new ScriptedPipeline { Options = { ["checkpoint_dir"] = checkpointDir, ["batch_interval_millis"] = 20 } };
            var (sum, ballast) = (new BagCell<long>("sum"), new BagCell<byte[]>("ballast"));
            var source = new DoFn<byte[], (string, long)>((_, c) =>
            {
                foreach (var number in c.Claims(number => number < available))
                {
                    c.Emit(("key", number));
                }
            });
            var add = new DoFn<(string, long), long>((pair, c) =>
            {
                // State of several chunks, which must come back whole.
                var bytes = new byte[200_000];
                new Random((int)pair.Item2).NextBytes(bytes);
                c.Add(ballast, bytes);
                c.Add(sum, pair.Item2);
                var total = c.Read(ballast).Count() == available ? c.Read(sum).Sum() : -1;
                c.OnCommit(() => totals.Add(total));
            });
            pipeline.Impulse().ParDo("Source", source with { Restriction = _ => new(0, Offsets.Endless), Unbounded = true })
                .ParDo("Add", add with { State = [sum, ballast], Finalizes = true });

            var job = await cluster.Client.SubmitAsync(pipeline);
            await job.UntilAsync(() => totals.Count == available);
            await job.CancelAsync();
            await job.EndsAsync(State.Cancelled);
        }

        Assert.Equal([45, 190], totals.Where(total => total >= 0).Order());
        Assert.NotEmpty(Directory.GetFiles(folder));
    }
}
