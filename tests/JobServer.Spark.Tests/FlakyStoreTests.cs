using JobServer.Spark.Tests.Support;
using JobServer.Testing;
using JobServer.Testing.Sdk;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Spark.Tests;

/// <summary>A stream on real Spark, with its checkpoints on tests/benchmarks/java/FlakyFileSystem.java.</summary>
public sealed class FlakyStoreTests : IDisposable
{
    private readonly TempFolder _folder = new();
    private long _available;

    public void Dispose() => _folder.Dispose();

    [SkippableFact]
    public async Task A_stream_is_exact_through_random_failures_and_an_outage_with_no_task_or_commit_failing()
    {
        await using var cluster = await StartClusterAsync();
        var (pipeline, totals) = RunningTotal($"flaky://{_folder["checkpoints"]}");
        var job = await cluster.Client.SubmitAsync(pipeline);
        await ReadUpToAsync(4);

        // Each call that the outage fails adds a byte to its file.
        await File.WriteAllTextAsync(_folder["outage"], "");
        await job.UntilAsync(() => new FileInfo(_folder["outage"]).Length >= 5);
        File.Delete(_folder["outage"]);
        await ReadUpToAsync(10);
        await job.CancelAsync();
        await job.EndsAsync(State.Cancelled);

        Assert.Equal([0, 1, 3, 6, 10, 15, 21, 28, 36, 45], totals.Sorted);
        Assert.Contains("is failing, so calls to it are being tried again", job.Log);
        Assert.DoesNotContain("An attempt at", job.Log);
        Assert.DoesNotContain("is tried again in", job.Log);
        Assert.InRange(Directory.GetFiles(_folder["checkpoints"], "checkpoint-*").Length, 2, 3);
        var eventLog = Assert.Single(Directory.GetDirectories(_folder["events"], "eventlog_v2_*"));
        Assert.Single(Directory.GetFiles(eventLog, "events_1_*.zstd"));

        async Task ReadUpToAsync(int count)
        {
            while (_available < count)
            {
                _available++;
                await job.UntilAsync(() => totals.Values.Count == _available);
            }
        }
    }

    private async Task<Cluster> StartClusterAsync()
    {
        var source = Path.Combine(Repository.Root, "tests", "benchmarks", "java", "FlakyFileSystem.java");
        var sparkJars = Path.Combine(Tools.Spark, "jars", "*");

        // The manifests of Spark's jars name other jars that Spark does not ship, which is all that the path warnings say.
        string[] options = ["-Xlint:all,-path", "-Werror", "-proc:none", "-cp", sparkJars, "-d", _folder["classes"]];
        await new TestProcess("javac", [.. options, source]).SucceedsAsync();
        Directory.CreateDirectory(_folder["events"]);
        return await Cluster.StartAsync(
            Tools.Spark,
            "local[2]",
            $"--conf=spark.driver.extraClassPath={_folder["classes"]}",
            "--conf=spark.hadoop.fs.flaky.impl=FlakyFileSystem",
            "--conf=spark.hadoop.fs.flaky.failure.rate=0.1",
            $"--conf=spark.hadoop.fs.flaky.outage.file={_folder["outage"]}",
            "--conf=spark.eventLog.enabled=true",
            $"--conf=spark.eventLog.dir=file://{_folder["events"]}");
    }

    /// <returns>The pipeline, and the total after each number, once a checkpoint holds it.</returns>
    private (ScriptedPipeline Pipeline, Collected<long> Totals) RunningTotal(string checkpointDir)
    {
        var seen = new BagCell<long>("seen");
        var source = new DoFn<byte[], (string, long)>((_, context) =>
        {
            foreach (var number in context.Claims(number => number < _available))
            {
                context.Emit(("key", number));
            }
        });
        var add = new DoFn<(string, long Number), long>((pair, context) =>
        {
            context.Add(seen, pair.Number);
            context.Emit(context.Read(seen).Sum());
        });

        var pipeline = new ScriptedPipeline { Options = { ["checkpoint_dir"] = checkpointDir, ["batch_interval_millis"] = 20 } };
        var totals = pipeline.Impulse()
            .ParDo("Source", source with { Restriction = _ => new(0, Offsets.Endless), Unbounded = true })
            .ParDo("Add", add with { State = [seen] })
            .Collect(onCommit: true);
        return (pipeline, totals);
    }
}
