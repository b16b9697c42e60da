using System.Collections.Concurrent;
using Grpc.Core;
using JobServer.Testing;
using JobServer.Testing.Sdk;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class FailuresOnEmbedded(EmbeddedServer server) : FailureTests(server)
{
    [Fact]
    public async Task User_code_is_not_retried()
    {
        var calls = 0;
        Pipeline.Impulse().Map<long>(_ => throw new InvalidOperationException($"call {Interlocked.Increment(ref calls)}"));
        Assert.Contains("call 1", await (await SubmitAsync()).FailsAsync());
        Assert.Equal(1, calls);
    }
}

[Collection(nameof(OnSpark))]
public sealed class FailuresOnSpark(SparkServer server) : FailureTests(server);

public abstract class FailureTests(SharedServer server) : EngineTests(server)
{
    [SkippableFact]
    public async Task A_bad_pipeline_is_refused_with_every_problem()
    {
        Pipeline.Create(("k", 1L)).GroupByKey("Needs pairs");
        Pipeline.Create(1L).Map(n => n, "Reads nothing");
        var refusal = await Assert.ThrowsAsync<RpcException>(() => Client.PrepareAsync(Pipeline, graph =>
        {
            var transforms = graph.Components.Transforms.Values.ToDictionary(transform => transform.UniqueName);
            transforms["Needs pairs"].Inputs["in"] = transforms["Impulse"].Outputs["out"];
            transforms["Reads nothing"].Inputs["in"] = "missing";
            graph.Requirements.Add("beam:requirement:telepathy:v1");
        }));
        Assert.Equal(StatusCode.InvalidArgument, refusal.StatusCode);
        Assert.All(["Needs pairs", "Reads nothing", "telepathy"], problem => Assert.Contains(problem, refusal.Status.Detail));
    }

    [SkippableFact]
    public async Task An_exception_reaches_the_client_with_its_transform_and_stack()
    {
        Pipeline.Range(10).ParDo("Count", Library.Count<long>("tried")).Map(Explode, "Parse <b>rows</b>").Map(n => (n, n)).GroupByKey();
        var job = await SubmitAsync();
        var error = await job.FailsAsync();
        Assert.All(["Parse <b>rows</b>", "FormatException: no good", nameof(Explode)], part => Assert.Contains(part, error));
        Assert.Equal(0, await job.CounterAsync("tried"));
        await Eventually.TrueAsync(() => Client.Pool.LiveWorkers == 0);
    }

    [SkippableFact]
    public async Task Cancelling_stops_that_job_alone()
    {
        using ManualResetEventSlim doomedRuns = new(), release = new();
        var other = new ScriptedPipeline();
        var survived = other.Impulse().Map(_ => release.Wait(Eventually.Deadline)).Collect();
        Pipeline.Impulse().ParDo<long>("Hang", (_, c) =>
        {
            doomedRuns.Set();
            c.Stopping.WaitHandle.WaitOne();
        });
        var (doomed, survivor) = (await SubmitAsync(), await Client.SubmitAsync(other));
        await doomed.UntilAsync(() => doomedRuns.IsSet);

        await doomed.CancelAsync();
        await doomed.EndsAsync(State.Cancelled);
        release.Set();

        await survivor.EndsAsync(State.Done);
        Assert.Equal([true], survived.Values);
        await Eventually.TrueAsync(() => Client.Pool.LiveWorkers == 0);
    }

    [SkippableTheory]
    [InlineData("80000000000000000000000100")]
    [InlineData("8000000000000000000000010fffffffffffffffffffffffff")]
    [InlineData("80000000000000007fffffff")]
    [InlineData("01")]
    public async Task A_harness_that_sends_garbage_fails_its_own_job(string garbage)
    {
        var other = new ScriptedPipeline();
        var sum = other.Range(1000).Map(n => (0L, n)).SumPerKey().Collect();
        Pipeline.Impulse().ParDo<(string, string)>("Babble", (_, c) => c.SendRaw(Convert.FromHexString(garbage))).GroupByKey().Collect();
        var (babbler, bystander) = (await SubmitAsync(), await Client.SubmitAsync(other));

        var error = await babbler.FailsAsync();
        Assert.Contains("Babble", error);
        Assert.DoesNotContain("   at JobServer.", error);
        await bystander.EndsAsync(State.Done);
        Assert.Equal([(0, 499_500)], sum.Values);
    }

    [SkippableFact]
    public async Task A_harness_process_that_dies_costs_a_retry()
    {
        using var deaths = new TempFolder();
        var pipeline = new ScriptedPipeline(Environments.Process());
        var sums = pipeline.Range(100, splits: 1).ParDo("Count", Library.Count<long>("read")).ParDo("Die", Library.Die<long>(deaths.Path, times: 1))
            .ParDo("Key", Library.KeyByRemainder(2)).SumPerKey().Collect();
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
        var error = await (await Client.SubmitAsync(pipeline)).FailsAsync();
        Assert.Contains("Crash", error);
        Assert.Contains("137", error);
    }

    [SkippableFact]
    public async Task State_written_by_a_lost_attempt_does_not_count()
    {
        var (bag, calls) = (new BagCell<long>("bag"), 0);
        var totals = Pipeline.Range(50).Map(n => ("k", n)).ParDo("Add", new DoFn<(string, long Value), long>((pair, c) =>
        {
            c.Add(bag, pair.Value);
            DieIf(Interlocked.Increment(ref calls) == 30, c);
        })
        { State = [bag], OnWindowExpiration = c => c.Emit(c.Read(bag).Sum()) }).Collect();
        await RunAsync();
        Assert.Equal([1225], totals.Values);
    }

    [SkippableFact]
    public async Task Stable_input_is_the_same_after_a_harness_dies()
    {
        var seen = new ConcurrentQueue<string>();
        Pipeline.Impulse().Map(_ => Guid.NewGuid().ToString()).ParDo("Write", new DoFn<string, bool>((id, c) =>
        {
            seen.Enqueue(id);
            DieIf(seen.Count == 1, c);
        })
        { StableInput = true });
        await RunAsync();
        Assert.Equal(2, seen.Count);
        Assert.Single(seen.Distinct());
    }

    [SkippableTheory]
    [InlineData(true, 1)]
    [InlineData(false, 2)]
    public async Task Stable_input_is_the_same_after_a_resume_that_would_compute_it_again(bool stableInput, int distinctIds)
    {
        using var checkpoints = new TempFolder();
        var seen = new ConcurrentQueue<string>();

        Assert.Contains("the sink is down", await (await Client.SubmitAsync(WriteRandomId(fails: true))).FailsAsync());
        var attemptsBefore = seen.Count;
        var resumed = await Client.SubmitAsync(WriteRandomId(fails: false));
        await resumed.UntilAsync(() => seen.Count > attemptsBefore);
        await resumed.CancelAsync();
        await resumed.EndsAsync(State.Cancelled);

        Assert.Equal(distinctIds, seen.Distinct().Count());

        ScriptedPipeline WriteRandomId(bool fails)
        {
            var pipeline = new ScriptedPipeline();
            pipeline.Options["checkpoint_dir"] = checkpoints.Path;
            var write = new DoFn<string, bool>((id, _) =>
            {
                seen.Enqueue(id);
                if (fails)
                {
                    throw new IOException("the sink is down");
                }
            });
            pipeline.Ticks(tick => tick < 1).Map(_ => Guid.NewGuid().ToString()).Reshuffle().ParDo("Write", write with { StableInput = stableInput });
            return pipeline;
        }
    }

    [SkippableFact]
    public async Task A_process_gets_its_artifacts_and_variables_and_ends_with_its_job()
    {
        var pipeline = new ScriptedPipeline(Environments.Process(variables: new() { ["GREETING"] = "hello" })) { Artifacts = { ["data.txt"] = "staged"u8.ToArray() } };
        var texts = pipeline.Flatten(pipeline.Create("data.txt").ParDo("Read", Library.ReadArtifact()), pipeline.Create("GREETING").ParDo("Get", Library.ReadVariable()));
        var (read, processes) = (texts.Collect(), texts.ParDo("Where", Library.ProcessId<string>()).Collect());
        await Client.RunAsync(pipeline);
        Assert.Equal(["hello", "staged"], read.Sorted);
        await Eventually.TrueAsync(() => !System.Diagnostics.Process.GetProcesses().Any(process => processes.Values.Contains(process.Id)));
    }

    private static long Explode(long number) => throw new FormatException("no good");

    private void DieIf(bool due, Context context)
    {
        if (due)
        {
            Client.Pool.KillWorkers();
            context.Stopping.WaitHandle.WaitOne();
            context.Stopping.ThrowIfCancellationRequested();
        }
    }
}
