using JobServer.Execution;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Spark.Engine;
using JobServer.Spark.Tests.Support;
using JobServer.Testing;
using Microsoft.Extensions.Time.Testing;

namespace JobServer.Spark.Tests;

/// <summary>An application that does not start, with a script for <c>spark-submit</c>.</summary>
public sealed class StartTests : IDisposable
{
    private readonly TempFolder folder = new();
    private readonly FakeTimeProvider time = new();
    private readonly System.Collections.Concurrent.ConcurrentQueue<string> messages = new();

    public void Dispose() => folder.Dispose();

    [Fact]
    public async Task A_cluster_master_without_Spark_fails_and_says_where_it_looked()
    {
        await using var engine = new SparkEngine(new() { Master = "yarn", SparkHome = folder.Path }, time);
        Assert.Contains($"{folder.Path}, but that folder has no bin/spark-submit", await FailureAsync(Open(engine)));
    }

    [SkippableFact]
    public async Task A_failing_spark_submit_gives_its_status_and_last_words()
    {
        await using (var engine = Engine("printf 'Exception: no such queue\\n\\tat a.b.C\\n' >&2; exit 3"))
        {
            var message = await FailureAsync(Open(engine));
            Assert.Contains("exit status 3", message);
            Assert.EndsWith("Exception: no such queue", message);
        }

        Assert.Empty(Directory.GetFileSystemEntries(folder["scratch"]));
    }

    [SkippableTheory]
    [InlineData("client", "while :; do sleep 1; done", "spark-submit to start the driver")]
    [InlineData("cluster", "exit 0", "dial 127.0.0.1:")]
    public async Task A_driver_that_never_dials_is_spoken_of_and_then_fails_at_the_deadline(string mode, string then, string expected)
    {
        await using (var engine = Engine($"echo 'state: ACCEPTED'; {then}", mode))
        {
            var opening = Open(engine);
            await Eventually.TrueAsync(() => messages.Contains("state: ACCEPTED"));
            await Eventually.TrueAsync(() =>
            {
                time.Advance(TimeSpan.FromSeconds(15));
                return messages.Any(text => text.StartsWith("Waiting for", StringComparison.Ordinal));
            });

            time.Advance(TimeSpan.FromDays(1));
            var message = await FailureAsync(opening);
            Assert.All(["--spark-start-timeout", "spark://nowhere.invalid:7077", expected, "state: ACCEPTED"], part => Assert.Contains(part, message));
        }

        await Eventually.TrueAsync(() => TestSpark.ProcessesUnder(folder).Count == 0);
    }

    [SkippableFact]
    public async Task A_driver_pod_that_fails_is_not_waited_for_though_spark_submit_says_0()
    {
        await using var engine = Engine("echo 'phase: Failed'", "cluster", "k8s://https://nowhere.invalid");
        var opening = Open(engine);
        await Eventually.TrueAsync(() =>
        {
            time.Advance(TimeSpan.FromSeconds(5));
            return opening.IsCompleted;
        });

        var message = await FailureAsync(opening);
        Assert.Contains("phase: Failed", message);
        Assert.DoesNotContain("--spark-start-timeout", message);
    }

    [SkippableFact]
    public async Task Cancelling_the_only_job_that_waits_ends_spark_submit()
    {
        await using var engine = Engine("echo started; while :; do sleep 1; done");
        using var cancel = new CancellationTokenSource();
        var opening = Open(engine, cancel.Token);
        await Eventually.TrueAsync(() => messages.Contains("started"));
        await cancel.CancelAsync();
        await Assert.ThrowsAnyAsync<OperationCanceledException>(() => opening);
        await Eventually.TrueAsync(() => TestSpark.ProcessesUnder(folder).Count == 0 && Directory.GetFileSystemEntries(folder["scratch"]).Length == 0);
    }

    private static async Task<string> FailureAsync(Task opening) => (await Assert.ThrowsAsync<FailureException>(() => opening.WaitAsync(Eventually.Deadline))).Message;

    private SparkEngine Engine(string script, string mode = "client", string master = "spark://nowhere.invalid:7077")
    {
        TestSpark.NeedBridge();
        var settings = new SparkSettings
        {
            Master = master,
            SparkHome = TestSpark.ScriptedHome(folder["home"], script),
            DeployMode = mode,
            CallbackHost = "127.0.0.1",
            StartTimeout = TimeSpan.FromDays(1),
            ScratchFolder = folder["scratch"],
            SubmitOutput = messages.Enqueue,
        };
        return new SparkEngine(settings, time);
    }

    private Task<IEngineJob> Open(SparkEngine engine, CancellationToken cancel = default) =>
        engine.OpenAsync(new ExecutionRequest(new JobSpec(), new Dictionary<string, string>(), folder["work"]), news => messages.Enqueue(news.Log.Text), cancel);
}
