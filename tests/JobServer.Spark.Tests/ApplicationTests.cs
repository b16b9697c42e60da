using System.Diagnostics;
using JobServer.Spark.Tests.Support;
using JobServer.Testing;
using JobServer.Testing.Sdk;

namespace JobServer.Spark.Tests;

/// <summary>How an application begins and ends. Each test has a server of its own.</summary>
public sealed class ApplicationTests
{
    [SkippableFact]
    public async Task An_idle_application_stops_with_its_metrics_in_the_sinks_and_no_secret_on_a_command_line()
    {
        using var sink = new TempFolder();
        await using var cluster = await Cluster.StartAsync(
            Tools.Spark,
            TestSpark.Master,
            "--spark-idle-timeout=3s",
            "--conf=spark.metrics.conf.*.sink.csv.class=org.apache.spark.metrics.sink.CsvSink",
            $"--conf=spark.metrics.conf.*.sink.csv.directory={sink.Path}",
            "--conf=spark.hadoop.fs.s3a.secret.key=hunter2");

        await cluster.Client.RunAsync(CountRows("shown", metricsToSinks: true));
        await cluster.Client.RunAsync(CountRows("hidden", metricsToSinks: false));

        await cluster.NothingIsLeftAsync();
        var file = Assert.Single(Directory.GetFiles(sink.Path, "*.rows.csv"));
        Assert.Contains(".shown.Count_the_rows", file);
        Assert.EndsWith(",42", (await File.ReadAllLinesAsync(file))[^1]);
        Assert.All(cluster.Submissions, arguments => Assert.DoesNotContain("hunter2", arguments));
    }

    [SkippableFact]
    public async Task A_driver_in_cluster_mode_connects_to_the_server_and_ends_when_the_server_is_killed()
    {
        using var standalone = await StandaloneCluster.StartAsync(Tools.Spark);
        await using var cluster = await Cluster.StartAsync(
            Tools.Spark, standalone.Master, "--deploy-mode=cluster", "--driver-callback-host=localhost");
        var (_, harnessId) = await StartHangingJobAsync(cluster);
        Assert.Contains(standalone.Processes.Values, command => command.Contains("DriverWrapper"));

        cluster.Server.Child.Signal("KILL");
        await cluster.NothingIsLeftAsync();
        await Eventually.TrueAsync(() => standalone.Processes.Count == 0);
        Assert.False(Directory.Exists($"/proc/{harnessId}"));
    }

    [SkippableFact]
    public async Task A_driver_that_is_killed_fails_its_job_and_the_next_job_starts_another()
    {
        await using var cluster = await Cluster.StartAsync(Tools.Spark, "local[2]");
        var (job, _) = await StartHangingJobAsync(cluster);

        Process.GetProcessById(cluster.Drivers.Single()).Kill();
        Assert.Contains("The Spark driver has gone. spark-submit ended with exit status 137", await job.FailsAsync());
        await cluster.NothingIsLeftAsync();

        // Spark gives a task one attempt under this master, but a harness that dies still costs only a retry.
        var pipeline = new ScriptedPipeline(Environments.Process());
        var deaths = Directory.CreateDirectory(cluster.Folder["deaths"]).FullName;
        var output = pipeline.Create(7L).ParDo("Die", Library.Die<long>(deaths, 1)).Collect();
        await cluster.Client.RunAsync(pipeline);
        Assert.Equal([7], output.Values);
        Assert.Single(Directory.GetFiles(deaths));
        Assert.Equal(2, cluster.Submissions.Length);
    }

    [SkippableFact]
    public async Task A_stream_with_checkpoints_resumes_by_itself_when_its_driver_is_killed()
    {
        await using var cluster = await Cluster.StartAsync(Tools.Spark, "local[2]");
        var available = 10L;
        var total = new BagCell<long>("total");
        var read = new DoFn<byte[], (string, long)>((_, context) =>
        {
            foreach (var number in context.Claims(number => number < Interlocked.Read(ref available)))
            {
                context.Emit(("key", number));
            }
        });
        var add = new DoFn<(string, long Number), long>((pair, context) =>
        {
            context.Add(total, pair.Number);
            context.Count("added");
            context.Emit(context.Read(total).Sum());
        });
        var pipeline = new ScriptedPipeline { Options = { ["checkpoint_dir"] = cluster.Folder["saved"], ["batch_interval_millis"] = 20 } };
        var totals = pipeline.Impulse()
            .ParDo("Read", read with { Restriction = _ => new(0, Offsets.Endless), Unbounded = true })
            .ParDo("Add", add with { State = [total] })
            .Collect(onCommit: true);
        var job = await cluster.Client.SubmitAsync(pipeline);
        await job.UntilAsync(() => totals.Values.Contains(45));

        Process.GetProcessById(cluster.Drivers.Single()).Kill();
        await job.UntilAsync(() => job.Log.Contains("The job resumes from its checkpoint"));
        Interlocked.Exchange(ref available, 20);

        await job.UntilAsync(() => totals.Values.Count == 20);
        Assert.Equal(190, totals.Values.Max());
        Assert.Equal(20, await job.CounterAsync("added"));
        Assert.Equal(2, cluster.Submissions.Length);
    }

    private static ScriptedPipeline CountRows(string jobName, bool metricsToSinks)
    {
        var pipeline = new ScriptedPipeline { Name = jobName, Options = { ["enable_spark_metric_sinks"] = metricsToSinks } };
        pipeline.Range(42).ParDo("Count/the rows", Library.Count<long>("rows"));
        return pipeline;
    }

    /// <returns>The job, and the process id of the harness in which it hangs.</returns>
    private static async Task<(SubmittedJob Job, string HarnessId)> StartHangingJobAsync(Cluster cluster)
    {
        var pipeline = new ScriptedPipeline(Environments.Process());
        pipeline.Create(1L).ParDo("Hang", Library.Hang<long>(cluster.Folder["pid"]));
        var job = await cluster.Client.SubmitAsync(pipeline);
        await job.UntilAsync(() => File.Exists(cluster.Folder["pid"]));
        return (job, await File.ReadAllTextAsync(cluster.Folder["pid"]));
    }
}
