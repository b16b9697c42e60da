using System.Collections.Concurrent;
using JobServer.Execution;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Spark.Engine;
using JobServer.Spark.Tests.Support;
using JobServer.Testing;
using Microsoft.Extensions.Time.Testing;

namespace JobServer.Spark.Tests;

/// <summary>Applications that do not start. A shell script stands in for <c>spark-submit</c>, so no master is ever contacted.</summary>
public sealed class SparkStartTests : IDisposable
{
    private const string RunForEver = "while :; do sleep 1; done";

    private readonly TempFolder _folder = new();
    private readonly FakeTimeProvider _time = new();

    // Both the job's messages and the lines that the script prints.
    private readonly ConcurrentQueue<string> _messages = new();

    public void Dispose() => _folder.Dispose();

    [Fact]
    public async Task A_cluster_master_without_Spark_fails_and_says_where_it_looked()
    {
        await using var engine = new SparkEngine(new SparkSettings { Master = "yarn", SparkHome = _folder.Path }, _time);

        var message = await FailureOfAsync(OpenJobAsync(engine));

        Assert.Contains($"{_folder.Path}, but that folder has no bin/spark-submit", message);
    }

    [SkippableFact]
    public async Task A_failing_spark_submit_gives_its_status_and_last_output()
    {
        await using (var engine = EngineWithScript("printf 'Exception: no such queue\\n\\tat a.b.C\\n' >&2; exit 3"))
        {
            var message = await FailureOfAsync(OpenJobAsync(engine));
            Assert.Contains("exit status 3", message);
            Assert.EndsWith("Exception: no such queue", message);
        }

        Assert.Empty(Directory.GetFileSystemEntries(_folder["scratch"]));
    }

    [SkippableTheory]
    [InlineData("client", RunForEver, "spark-submit to start the driver")]
    [InlineData("cluster", "exit 0", "dial 127.0.0.1:")]
    public async Task A_driver_that_never_connects_is_warned_of_and_then_fails_at_the_deadline(
        string deployMode, string endOfScript, string expected)
    {
        await using (var engine = EngineWithScript($"echo 'state: ACCEPTED'; {endOfScript}", deployMode))
        {
            var opening = OpenJobAsync(engine);
            await Eventually.TrueAsync(() => _messages.Contains("state: ACCEPTED"));
            await Eventually.TrueAsync(() =>
            {
                _time.Advance(TimeSpan.FromSeconds(15));
                return _messages.Any(text => text.StartsWith("Waiting for", StringComparison.Ordinal));
            });

            _time.Advance(TimeSpan.FromDays(1));
            var message = await FailureOfAsync(opening);
            Assert.Contains("--spark-start-timeout", message);
            Assert.Contains("spark://nowhere.invalid:7077", message);
            Assert.Contains(expected, message);
            Assert.Contains("state: ACCEPTED", message);
        }

        await Eventually.TrueAsync(() => TestSpark.ProcessesUnder(_folder).Count == 0);
    }

    [SkippableFact]
    public async Task A_driver_pod_that_fails_is_not_waited_for_though_spark_submit_exits_with_0()
    {
        await using var engine = EngineWithScript("echo 'phase: Failed'", "cluster", "k8s://https://nowhere.invalid");
        var opening = OpenJobAsync(engine);
        await Eventually.TrueAsync(() =>
        {
            _time.Advance(TimeSpan.FromSeconds(5));
            return opening.IsCompleted;
        });

        var message = await FailureOfAsync(opening);
        Assert.Contains("phase: Failed", message);
        Assert.DoesNotContain("--spark-start-timeout", message);
    }

    [SkippableFact]
    public async Task Cancelling_the_only_job_that_waits_ends_spark_submit()
    {
        await using var engine = EngineWithScript($"echo started; {RunForEver}");
        using var cancel = new CancellationTokenSource();
        var opening = OpenJobAsync(engine, cancel.Token);
        await Eventually.TrueAsync(() => _messages.Contains("started"));

        await cancel.CancelAsync();

        await Assert.ThrowsAnyAsync<OperationCanceledException>(() => opening);
        await Eventually.TrueAsync(() => TestSpark.ProcessesUnder(_folder).Count == 0);
        await Eventually.TrueAsync(() => Directory.GetFileSystemEntries(_folder["scratch"]).Length == 0);
    }

    private static async Task<string> FailureOfAsync(Task opening)
    {
        var failure = await Assert.ThrowsAsync<FailureException>(() => opening.WaitAsync(Eventually.Deadline));
        return failure.Message;
    }

    private SparkEngine EngineWithScript(string script, string deployMode = "client", string master = "spark://nowhere.invalid:7077")
    {
        TestSpark.NeedBridge();
        var settings = new SparkSettings
        {
            Master = master,
            SparkHome = TestSpark.ScriptedHome(_folder["home"], script),
            DeployMode = deployMode,
            CallbackHost = "127.0.0.1",
            StartTimeout = TimeSpan.FromDays(1),
            ScratchFolder = _folder["scratch"],
            SubmitOutput = _messages.Enqueue,
        };
        return new SparkEngine(settings, _time);
    }

    private Task<IEngineJob> OpenJobAsync(SparkEngine engine, CancellationToken cancel = default)
    {
        var request = new ExecutionRequest(new JobSpec(), new Dictionary<string, string>(), _folder["work"]);
        return engine.OpenAsync(request, workerEvent => _messages.Enqueue(workerEvent.Log.Text), cancel);
    }
}
