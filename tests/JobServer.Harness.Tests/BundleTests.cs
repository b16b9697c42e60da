using JobServer.Harness.Bundles;
using JobServer.Protocol.Monitoring;
using JobServer.Protocol.Pipelines;

namespace JobServer.Harness.Tests;

public class BundleTests
{
    [Fact]
    public async Task A_descriptor_gets_its_urls_and_one_id_for_all_its_bundles()
    {
        await using var rig = await Rig.StartAsync();
        var (loan, fake) = await rig.ConnectAsync();
        var program = Copy(("t", "f"));
        var token = new ProcessBundleRequest.Types.CacheToken { Token = Text("v1"), UserState = new() };
        using var first = loan.StartBundle(program, [token], new Recorder(), default);
        using var second = loan.StartBundle(program, [], new Recorder(), default);
        var (one, two) = (await fake.Control.NextAsync(), await fake.Control.NextAsync());

        Assert.NotEqual(one.InstructionId, two.InstructionId);
        Assert.Equal([token], one.ProcessBundle.CacheTokens);
        var id = one.ProcessBundle.ProcessBundleDescriptorId;
        Assert.Equal(id, two.ProcessBundle.ProcessBundleDescriptorId);
        var descriptor = await fake.ControlClient.GetProcessBundleDescriptorAsync(new() { ProcessBundleDescriptorId = id }, fake.Headers);
        Assert.Equal(id, descriptor.Id);
        ApiServiceDescriptor[] services =
        [
            descriptor.StateApiServiceDescriptor, descriptor.TimerApiServiceDescriptor,
            .. descriptor.Transforms.Values.Select(port => RemoteGrpcPort.Parser.ParseFrom(port.Spec.Payload).ApiServiceDescriptor),
        ];
        Assert.All(services, service => Assert.Equal(rig.Server.Address, service.Url));
        Assert.Equal(Copy(("t", "f")), program);
    }

    [Fact]
    public async Task Small_writes_go_in_one_message_with_an_empty_terminator()
    {
        await using var rig = await Rig.StartAsync();
        var (bundle, fake, id) = await rig.BundleAsync();
        bundle.Write("ab"u8);
        bundle.Write("cd"u8);
        _ = Blocking(bundle.Finish);

        var message = Assert.Single(await fake.InputAsync());
        Assert.Equal([(id, "in", "abcd", false), (id, "in", "", true)], message.Data.Select(d => (d.InstructionId, d.TransformId, d.Data_.ToStringUtf8(), d.IsLast)));
    }

    [Theory]
    [InlineData(1)]
    [InlineData(2)]
    [InlineData(3)]
    public async Task Any_mix_of_writes_arrives_in_order_and_is_cut_only_between_writes(int seed)
    {
        await using var rig = await Rig.StartAsync();
        var (bundle, fake, _) = await rig.BundleAsync(program: Copy(("t", "a"), ("t", "b")));
        var random = new Random(seed);
        var writes = Enumerable.Range(0, 300).Select(i => (Target: Math.Max(-1, random.Next(-6, 2)), Bytes: RandomBytes(i, 1 + random.Next(1 << random.Next(20))))).ToList();
        _ = Blocking(() =>
        {
            writes.ForEach(write => (write.Target < 0 ? () => bundle.Write(write.Bytes) : (Action)(() => bundle.WriteTimers(write.Target, write.Bytes)))());
            bundle.Finish();
        });

        var expected = new Queue<(int Target, byte[] Bytes)>(writes);
        foreach (var message in await fake.InputAsync())
        {
            var entries = message.Data.Select(data => (Target: -1, Bytes: data.Data_))
                .Concat(message.Timers.Select(timers => (Target: timers.TimerFamilyId[0] - 'a', Bytes: timers.Timers_))).Where(entry => !entry.Bytes.IsEmpty).ToList();
            Assert.True(entries.DistinctBy(entry => entry.Target < 0).Count() <= 1);
            foreach (var (target, bytes) in entries)
            {
                for (var at = 0; at < bytes.Length; at += expected.Dequeue().Bytes.Length)
                {
                    Assert.Equal(expected.Peek().Target, target);
                    Assert.True(bytes.Span[at..].StartsWith(expected.Peek().Bytes));
                }
            }
        }

        Assert.Empty(expected);
    }

    [Fact]
    public async Task Finish_waits_for_output_that_trails_the_response()
    {
        await using var rig = await Rig.StartAsync();
        var handler = new Recorder();
        var (bundle, fake, id) = await rig.BundleAsync(handler);
        var finish = Blocking(bundle.Finish);
        await fake.InputAsync();
        var residual = new DelayedBundleApplication { Application = new() { Element = Text("rest") } };
        await fake.RespondAsync(id, new() { ResidualRoots = { residual } });
        var large = new string('x', 12 << 20);
        await fake.OutputAsync(id, large);
        Assert.False(finish.IsCompleted);
        await fake.OutputAsync(id, "end", isLast: true);

        var result = await finish;
        Assert.True(large + "end" == handler.Text);
        Assert.Equal([residual], result.Residuals);
        Assert.Null(result.Finalize);
    }

    [Fact]
    public async Task Output_that_never_ends_fails_at_a_deadline()
    {
        await using var rig = await Rig.StartAsync();
        var (bundle, fake, id) = await rig.BundleAsync();
        var finish = Blocking(bundle.Finish);
        await fake.InputAsync();
        await fake.RespondAsync(id);
        await rig.AdvanceUntilAsync(() => finish.IsCompleted, 100);
        Assert.Contains("never ended its output", await FailsAsync(Kind.Lost, finish));
    }

    [Fact]
    public async Task A_user_error_fails_the_bundle_with_its_metrics_and_spares_the_harness()
    {
        await using var rig = await Rig.StartAsync();
        var (bundle, fake, id) = await rig.BundleAsync();
        var writing = WriteForEverAsync(bundle);
        var metric = new MonitoringInfo { Urn = "count" };
        await fake.Control.SendAsync(new() { InstructionId = id, Error = "ValueError: no", ProcessBundle = new() { MonitoringInfos = { metric } } });

        Assert.Equal("ValueError: no", await FailsAsync(Kind.UserCode, writing));
        Assert.Equal([metric], bundle.FailureMetrics);
        bundle.Dispose();
        await fake.OutputAsync(id, "trailing");
        using var next = (await rig.LeaseAsync()).StartBundle(Copy(), [], new Recorder(), default);
        await fake.CompleteAsync(next, (await fake.Control.NextAsync()).InstructionId);
    }

    [Fact]
    public async Task What_the_handler_throws_fails_its_bundle_alone()
    {
        await using var rig = await Rig.StartAsync();
        var (bundle, fake, id) = await rig.BundleAsync(new Recorder { OnCall = () => throw new IOException("disk full") });
        using var other = (await rig.LeaseAsync()).StartBundle(Copy(), [], new Recorder(), default);
        var otherId = (await fake.Control.NextAsync()).InstructionId;
        await fake.OutputAsync(id, "x");

        await fake.CompleteAsync(other, otherId);
        Assert.Equal("disk full", Assert.Throws<IOException>(bundle.Finish).Message);
    }

    [Fact]
    public async Task A_harness_that_reads_nothing_holds_the_writer_back_until_it_is_cancelled()
    {
        await using var rig = await Rig.StartAsync();
        using var cancel = new CancellationTokenSource();
        var (bundle, fake, _) = await rig.BundleAsync(cancel: cancel.Token);
        _ = fake.Data;
        Thread? writer = null;
        var written = 0;
        var writing = Blocking(() =>
        {
            writer = Thread.CurrentThread;
            for (var block = new byte[1 << 20]; written < 100; written++)
            {
                bundle.Write(block);
            }
        });
        await Eventually.TrueAsync(() => written > 0 && writer!.ThreadState.HasFlag(ThreadState.WaitSleepJoin));

        // A split gets through meanwhile.
        var split = bundle.TrySplitAsync(0.5, 10);
        await fake.Control.SendAsync(new() { InstructionId = (await fake.Control.NextAsync()).InstructionId, ProcessBundleSplit = new() });
        Assert.Null(await split);
        await cancel.CancelAsync();
        await Assert.ThrowsAnyAsync<OperationCanceledException>(() => writing);
        Assert.InRange(written, 1, 20);
    }

    [Fact]
    public async Task A_slow_handler_holds_the_harness_back_but_not_its_state_requests()
    {
        await using var rig = await Rig.StartAsync();
        using var gate = new ManualResetEventSlim();
        var handler = new Recorder { OnCall = () => gate.Wait(Eventually.Deadline) };
        var (bundle, fake, id) = await rig.BundleAsync(handler);
        var sent = 0;
        var sending = Task.Run(async () =>
        {
            for (var block = new string('x', 1 << 20); sent < 32; sent++)
            {
                await fake.OutputAsync(id, block);
            }
        });
        await Eventually.TrueAsync(() => sent >= 3);
        await fake.State.SendAsync(new() { Id = "1", InstructionId = id, StateKey = Bag, Clear = new() });
        Assert.NotNull((await fake.State.NextAsync()).Clear);
        Assert.InRange(sent, 3, 8);

        gate.Set();
        await sending;
        await fake.CompleteAsync(bundle, id);
        Assert.Equal(32 << 20, handler.Output.Length);
    }

    [Fact]
    public async Task Cancelling_ends_every_wait()
    {
        await using var rig = await Rig.StartAsync();
        using var cancel = new CancellationTokenSource();
        var (bundle, fake, _) = await rig.BundleAsync(cancel: cancel.Token);
        var (finish, progress, split) = (Blocking(bundle.Finish), bundle.ProgressAsync(), bundle.TrySplitAsync(0, 1));
        await fake.InputAsync();
        await cancel.CancelAsync();

        await Assert.ThrowsAnyAsync<OperationCanceledException>(() => finish);
        Assert.Null(await progress);
        Assert.Null(await split);
    }

    [Fact]
    public async Task A_split_sends_what_was_written_and_its_answer_may_follow_the_bundles_response()
    {
        await using var rig = await Rig.StartAsync();
        var (bundle, fake, id) = await rig.BundleAsync();
        bundle.Write("abc"u8);
        var split = bundle.TrySplitAsync(0.25, 3);
        Assert.Equal("abc", (await fake.Data.NextAsync()).Data.Single().Data_.ToStringUtf8());
        var request = await fake.Control.NextAsync();
        Assert.Equal(id, request.ProcessBundleSplit.InstructionId);
        Assert.Equal(new() { FractionOfRemainder = 0.25, EstimatedInputElements = 3 }, request.ProcessBundleSplit.DesiredSplits["in"]);

        await fake.CompleteAsync(bundle, id);
        bundle.Dispose();
        var answer = new ProcessBundleSplitResponse { ResidualRoots = { new DelayedBundleApplication { Application = new() { Element = Text("rest") } } } };
        await fake.Control.SendAsync(new() { InstructionId = request.InstructionId, ProcessBundleSplit = answer });
        Assert.Equal(answer, await split);
        Assert.Null(await bundle.TrySplitAsync(0, 3));
    }

    [Fact]
    public async Task A_split_whose_answer_is_lost_after_the_bundle_succeeded_is_a_failure()
    {
        await using var rig = await Rig.StartAsync();
        var (bundle, fake, id) = await rig.BundleAsync();
        var split = bundle.TrySplitAsync(0, 1);
        await fake.CompleteAsync(bundle, id);
        fake.Dispose();
        await FailsAsync(Kind.Lost, split);
    }

    [Fact]
    public async Task An_abandoned_bundle_is_split_off_and_terminated_and_its_handler_is_left_alone()
    {
        await using var rig = await Rig.StartAsync();
        var calls = 0;
        var (bundle, fake, id) = await rig.BundleAsync(new Recorder { OnCall = () => calls++ }, Copy(("t", "f")));
        bundle.Write("never sent"u8);
        bundle.Dispose();

        Assert.Equal(0, (await fake.Control.NextAsync()).ProcessBundleSplit.DesiredSplits["in"].FractionOfRemainder);
        var message = Assert.Single(await fake.InputAsync());
        Assert.True(message.Data.Single().IsLast && message.Timers.Single().IsLast);
        await fake.OutputAsync(id, "late");
        await fake.State.SendAsync(new() { Id = "1", InstructionId = id, StateKey = Bag, Get = new() });
        Assert.Contains("ended this bundle", (await fake.State.NextAsync()).Error);
        await fake.RespondAsync(id);

        using var next = (await rig.LeaseAsync()).StartBundle(Copy(), [], new Recorder(), default);
        await fake.CompleteAsync(next, (await fake.Control.NextAsync()).InstructionId);
        Assert.Equal(0, calls);
    }

    [Fact]
    public async Task A_harness_whose_stream_an_abandoned_bundle_may_clog_is_replaced()
    {
        await using var rig = await Rig.StartAsync();
        var (bundle, fake, _) = await rig.BundleAsync();
        var reading = fake.InputAsync();
        await Blocking(() => Enumerable.Range(0, 8).ToList().ForEach(_ => bundle.Write(new byte[300_000])));
        using var other = (await rig.LeaseAsync()).StartBundle(Copy(), [], new Recorder(), default);
        bundle.Dispose();
        await reading;
        rig.Time.Advance(Bundle.AbandonedGrace);

        Assert.Contains("a cancelled bundle is stuck", await FailsAsync(Kind.Lost, Blocking(other.Finish)));
        Assert.NotEqual(fake.Start.WorkerId, (await rig.ConnectAsync()).Fake.Start.WorkerId);
    }

    [Fact]
    public async Task Finalization_goes_to_the_same_harness_after_the_loan_and_reports_errors()
    {
        await using var rig = await Rig.StartAsync();
        var (loan, fake) = await rig.ConnectAsync();
        var bundle = loan.StartBundle(Copy(), [], new Recorder(), default);
        var id = (await fake.Control.NextAsync()).InstructionId;
        var result = await fake.CompleteAsync(bundle, id, new() { RequiresFinalization = true });
        bundle.Dispose();
        loan.Dispose();

        var finalizing = result.Finalize!(default);
        var request = await fake.Control.NextAsync();
        Assert.Equal(id, request.FinalizeBundle.InstructionId);
        await fake.Control.SendAsync(new() { InstructionId = request.InstructionId, Error = "could not ack" });
        Assert.Equal("could not ack", await FailsAsync(Kind.UserCode, finalizing));

        fake.Dispose();
        await FailsAsync(Kind.Lost, result.Finalize(default));
    }

    private static Task WriteForEverAsync(IRemoteBundle bundle) => Blocking(() =>
    {
        for (var block = new byte[1 << 20]; ;)
        {
            bundle.Write(block);
        }
    });
}
