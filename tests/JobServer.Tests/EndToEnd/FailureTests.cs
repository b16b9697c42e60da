using System.Collections.Concurrent;
using System.Diagnostics;
using Grpc.Core;
using JobServer.Testing;
using JobServer.Testing.Sdk;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class FailuresOnEmbedded(EmbeddedServer server) : FailureTests(server)
{
    [Fact]
    public async Task User_code_is_tried_four_times_and_its_first_failure_is_a_warning()
    {
        var calls = 0;
        Pipeline.Impulse().ParDo<long>("Map", (_, _) =>
        {
            var call = Interlocked.Increment(ref calls);
            throw new InvalidOperationException($"call {call}");
        });

        var job = await SubmitAsync();

        Assert.Contains("call 4", await job.FailsAsync());
        Assert.Contains("call 1", job.Log);
        Assert.Equal(4, calls);
    }
}

[Collection(nameof(OnSpark))]
public sealed class FailuresOnSpark(SparkServer server) : FailureTests(server);

/// <summary>What the client sees, and what is retried, when a pipeline, its user code or its harness fails.</summary>
public abstract class FailureTests(SharedServer server) : EngineTests(server)
{
    [SkippableFact]
    public async Task A_bad_pipeline_is_refused_with_every_problem()
    {
        Pipeline.Create(("k", 1L)).GroupByKey("Needs pairs");
        Pipeline.Create(1L).Map(number => number, "Reads nothing");

        var refusal = await Assert.ThrowsAsync<RpcException>(() => Client.PrepareAsync(Pipeline, AddThreeProblems));

        Assert.Equal(StatusCode.InvalidArgument, refusal.StatusCode);
        Assert.All(["Needs pairs", "Reads nothing", "telepathy"], problem => Assert.Contains(problem, refusal.Status.Detail));

        static void AddThreeProblems(Protocol.Pipelines.Pipeline graph)
        {
            var transforms = graph.Components.Transforms.Values.ToDictionary(transform => transform.UniqueName);
            transforms["Needs pairs"].Inputs["in"] = transforms["Impulse"].Outputs["out"];
            transforms["Reads nothing"].Inputs["in"] = "missing";
            graph.Requirements.Add("beam:requirement:telepathy:v1");
        }
    }

    [SkippableFact]
    public async Task An_exception_reaches_the_client_with_its_transform_and_stack()
    {
        Pipeline.Range(10)
            .ParDo("Count", Library.Count<long>("tried"))
            .Map(FailToParse, "Parse <b>rows</b>")
            .Map(number => (number, number))
            .GroupByKey();

        var job = await SubmitAsync();
        var error = await job.FailsAsync();

        Assert.All(["Parse <b>rows</b>", "FormatException: no good", nameof(FailToParse)], part => Assert.Contains(part, error));
        Assert.Equal(0, await job.CounterAsync("tried"));
        await Eventually.TrueAsync(() => Client.Pool.LiveWorkers == 0);
    }

    [SkippableFact]
    public async Task A_batch_job_outlives_one_exception_and_counts_its_elements_once()
    {
        var calls = 0;
        var sums = Pipeline.Range(10, splits: 1)
            .ParDo("Count", Library.Count<long>("read"))
            .Map(number => Interlocked.Increment(ref calls) == 5 ? FailToParse(number) : number)
            .Map(number => (0L, number))
            .SumPerKey()
            .Collect();

        var job = await RunAsync();

        Assert.Equal([(0, 45)], sums.Values);
        Assert.Equal(10, await job.CounterAsync("read"));
    }

    [SkippableFact]
    public async Task Cancelling_stops_that_job_alone()
    {
        using var hangStarted = new ManualResetEventSlim();
        using var cancelled = new ManualResetEventSlim();
        Pipeline.Impulse().ParDo<long>("Hang", (_, context) =>
        {
            hangStarted.Set();
            context.Stopping.WaitHandle.WaitOne();
        });
        var otherPipeline = new ScriptedPipeline();
        var outlivedCancel = otherPipeline.Impulse().Map(_ => cancelled.Wait(Eventually.Deadline)).Collect();
        var hangingJob = await SubmitAsync();
        var otherJob = await Client.SubmitAsync(otherPipeline);
        await hangingJob.UntilAsync(() => hangStarted.IsSet);

        await hangingJob.CancelAsync();
        await hangingJob.EndsAsync(State.Cancelled);
        cancelled.Set();

        await otherJob.EndsAsync(State.Done);
        Assert.Equal([true], outlivedCancel.Values);
        await Eventually.TrueAsync(() => Client.Pool.LiveWorkers == 0);
    }

    /// <summary>The bytes are windowed values that end too soon, have an endless varint, or claim two billion windows.</summary>
    [SkippableTheory]
    [InlineData("80000000000000000000000100")]
    [InlineData("8000000000000000000000010fffffffffffffffffffffffff")]
    [InlineData("80000000000000007fffffff")]
    [InlineData("01")]
    public async Task A_harness_that_sends_garbage_fails_its_own_job(string garbageHex)
    {
        Pipeline.Impulse()
            .ParDo<(string, string)>("Babble", (_, context) => context.SendRaw(Convert.FromHexString(garbageHex)))
            .GroupByKey()
            .Collect();
        var otherPipeline = new ScriptedPipeline();
        var otherSum = otherPipeline.Range(1000).Map(number => (0L, number)).SumPerKey().Collect();

        var garbageJob = await SubmitAsync();
        var otherJob = await Client.SubmitAsync(otherPipeline);

        var error = await garbageJob.FailsAsync();
        Assert.Contains("Babble", error);
        Assert.DoesNotContain("   at JobServer.", error);
        await otherJob.EndsAsync(State.Done);
        Assert.Equal([(0, 499_500)], otherSum.Values);
    }

    [SkippableFact]
    public async Task A_harness_process_that_dies_costs_a_retry()
    {
        using var deaths = new TempFolder();
        var pipeline = new ScriptedPipeline(Environments.Process());
        var sums = pipeline.Range(100, splits: 1)
            .ParDo("Count", Library.Count<long>("read"))
            .ParDo("Die", Library.Die<long>(deaths.Path, times: 1))
            .ParDo("Key", Library.KeyByRemainder(2))
            .SumPerKey()
            .Collect();

        var job = await Client.RunAsync(pipeline);

        Assert.Single(Directory.GetFiles(deaths.Path));
        Assert.Equal([(0, 2450), (1, 2500)], sums.Sorted);
        Assert.Equal(100, await job.CounterAsync("read"));
    }

    [SkippableFact]
    public async Task A_harness_process_that_always_dies_fails_the_job()
    {
        using var deaths = new TempFolder();
        var pipeline = new ScriptedPipeline(Environments.Process());
        pipeline.Impulse().ParDo("Crash", Library.Die<byte[]>(deaths.Path, times: 1000));

        var job = await Client.SubmitAsync(pipeline);
        var error = await job.FailsAsync();

        // 137 is the exit status of a process that SIGKILL ended.
        Assert.Contains("Crash", error);
        Assert.Contains("137", error);
    }

    [SkippableFact]
    public async Task State_written_by_a_lost_attempt_does_not_count()
    {
        var bag = new BagCell<long>("bag");
        var calls = 0;
        var addAndDieOnce = new DoFn<(string, long Value), long>((pair, context) =>
        {
            context.Add(bag, pair.Value);
            if (Interlocked.Increment(ref calls) == 30)
            {
                KillOwnHarness(context);
            }
        })
        {
            State = [bag],
            OnWindowExpiration = context => context.Emit(context.Read(bag).Sum()),
        };
        var totals = Pipeline.Range(50).Map(number => ("k", number)).ParDo("Add", addAndDieOnce).Collect();

        await RunAsync();

        Assert.Equal([1225], totals.Values);
    }

    [SkippableFact]
    public async Task Stable_input_is_the_same_after_a_harness_dies()
    {
        var seenIds = new ConcurrentQueue<string>();
        var writeAndDieOnce = new DoFn<string, bool>((id, context) =>
        {
            seenIds.Enqueue(id);
            if (seenIds.Count == 1)
            {
                KillOwnHarness(context);
            }
        })
        {
            StableInput = true,
        };
        Pipeline.Impulse().Map(_ => Guid.NewGuid().ToString()).ParDo("Write", writeAndDieOnce);

        await RunAsync();

        Assert.Equal(2, seenIds.Count);
        Assert.Single(seenIds.Distinct());
    }

    [SkippableTheory]
    [InlineData(true)]
    [InlineData(false)]
    public async Task Stable_input_is_the_same_after_a_resume_that_would_compute_it_again(bool stableInput)
    {
        using var checkpoints = new TempFolder();
        var seenIds = new ConcurrentQueue<string>();
        var failedJob = await Client.SubmitAsync(WriteRandomId(fails: true));
        Assert.Contains("the sink is down", await failedJob.FailsAsync());
        var failedAttempts = seenIds.Count;

        var resumedJob = await Client.SubmitAsync(WriteRandomId(fails: false));
        await resumedJob.UntilAsync(() => seenIds.Count > failedAttempts);
        await resumedJob.CancelAsync();
        await resumedJob.EndsAsync(State.Cancelled);

        Assert.Equal(stableInput, seenIds.Distinct().Count() == 1);

        ScriptedPipeline WriteRandomId(bool fails)
        {
            var write = new DoFn<string, bool>((id, _) =>
            {
                seenIds.Enqueue(id);
                if (fails)
                {
                    throw new IOException("the sink is down");
                }
            })
            {
                StableInput = stableInput,
            };
            var pipeline = new ScriptedPipeline { Options = { ["checkpoint_dir"] = checkpoints.Path } };
            pipeline.Options["number_of_execution_retries"] = 0;
            pipeline.Ticks(tick => tick < 1).Map(_ => Guid.NewGuid().ToString()).ParDo("Write", write);
            return pipeline;
        }
    }

    [SkippableFact]
    public async Task A_process_gets_its_artifacts_and_variables_and_ends_with_its_job()
    {
        var environment = Environments.Process(variables: new() { ["GREETING"] = "hello" });
        var pipeline = new ScriptedPipeline(environment) { Artifacts = { ["data.txt"] = "staged"u8.ToArray() } };
        var artifactText = pipeline.Create("data.txt").ParDo("Read", Library.ReadArtifact());
        var variableText = pipeline.Create("GREETING").ParDo("Get", Library.ReadVariable());
        var bothTexts = pipeline.Flatten(artifactText, variableText);
        var texts = bothTexts.Collect();
        var harnessIds = bothTexts.ParDo("Where", Library.ProcessId<string>()).Collect();

        await Client.RunAsync(pipeline);

        Assert.Equal(["hello", "staged"], texts.Sorted);
        await Eventually.TrueAsync(() => !Process.GetProcesses().Any(process => harnessIds.Values.Contains(process.Id)));
    }

    private static long FailToParse(long number) => throw new FormatException("no good");

    /// <summary>Called by a DoFn. It cuts the loopback harness off, as if its process had died, and does not return.</summary>
    private void KillOwnHarness(Context context)
    {
        Client.Pool.KillWorkers();
        context.Stopping.WaitHandle.WaitOne();
        context.Stopping.ThrowIfCancellationRequested();
    }
}
