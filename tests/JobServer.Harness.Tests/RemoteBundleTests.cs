using JobServer.Harness.Bundles;
using JobServer.Protocol.Monitoring;
using JobServer.Protocol.Pipelines;

namespace JobServer.Harness.Tests;

/// <summary>A bundle's input, output and failures, against a fake harness.</summary>
public class RemoteBundleTests
{
    private const int SourcePort = DataSender.SourcePort;

    [Fact]
    public async Task A_descriptor_gets_its_urls_and_one_id_for_all_its_bundles()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var (lease, fake) = await fixture.ConnectAsync();
        var planned = CopyDescriptor(("t", "f"));
        var token = new ProcessBundleRequest.Types.CacheToken { Token = Text("v1"), UserState = new() };
        using var first = lease.StartBundle(planned, [token], new RecordingHandler(), default);
        using var second = lease.StartBundle(planned, [], new RecordingHandler(), default);
        var one = await fake.Control.NextAsync();
        var two = await fake.Control.NextAsync();

        Assert.NotEqual(one.InstructionId, two.InstructionId);
        Assert.Equal([token], one.ProcessBundle.CacheTokens);
        var id = one.ProcessBundle.ProcessBundleDescriptorId;
        Assert.Equal(id, two.ProcessBundle.ProcessBundleDescriptorId);
        var descriptor = await fake.GetDescriptorAsync(id);
        Assert.Equal(id, descriptor.Id);
        ApiServiceDescriptor[] services =
        [
            descriptor.StateApiServiceDescriptor, descriptor.TimerApiServiceDescriptor,
            .. descriptor.Transforms.Values.Select(port => RemoteGrpcPort.Parser.ParseFrom(port.Spec.Payload).ApiServiceDescriptor),
        ];
        Assert.All(services, service => Assert.Equal(fixture.Server.Address, service.Url));
        Assert.Equal(CopyDescriptor(("t", "f")), planned);
    }

    [Fact]
    public async Task Small_writes_go_in_one_message_with_an_empty_terminator()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var (bundle, fake, id) = await fixture.StartBundleAsync();
        bundle.Write("ab"u8);
        bundle.Write("cd"u8);
        _ = RunBlocking(bundle.Finish);

        var message = Assert.Single(await fake.ReadInputAsync());
        var entries = message.Data.Select(data => (data.InstructionId, data.TransformId, data.Data_.ToStringUtf8(), data.IsLast));
        Assert.Equal([(id, "in", "abcd", false), (id, "in", "", true)], entries);
    }

    [Theory]
    [InlineData(1)]
    [InlineData(2)]
    [InlineData(3)]
    public async Task Any_mix_of_writes_arrives_in_order_and_is_cut_only_between_writes(int seed)
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var (bundle, fake, _) = await fixture.StartBundleAsync(descriptor: CopyDescriptor(("t", "a"), ("t", "b")));
        var writes = RandomWrites(seed);
        _ = RunBlocking(() => WriteAndFinish(bundle, writes));

        var expected = new Queue<(int Target, byte[] Bytes)>(writes);
        foreach (var message in await fake.ReadInputAsync())
        {
            var entries = PayloadsOf(message);
            var kindsInMessage = entries.DistinctBy(entry => entry.Target == SourcePort).Count();
            Assert.True(kindsInMessage <= 1);
            foreach (var (target, payload) in entries)
            {
                var offset = 0;
                while (offset < payload.Length)
                {
                    var write = expected.Dequeue();
                    Assert.Equal(write.Target, target);
                    Assert.True(payload.Span[offset..].StartsWith(write.Bytes));
                    offset += write.Bytes.Length;
                }
            }
        }

        Assert.Empty(expected);
    }

    [Fact]
    public async Task Finish_waits_for_output_that_trails_the_response()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var handler = new RecordingHandler();
        var (bundle, fake, id) = await fixture.StartBundleAsync(handler);
        var finish = RunBlocking(bundle.Finish);
        await fake.ReadInputAsync();
        var residual = new DelayedBundleApplication { Application = new() { Element = Text("rest") } };
        await fake.RespondAsync(id, new() { ResidualRoots = { residual } });
        var large = new string('x', 12 << 20);
        await fake.SendOutputAsync(id, large);
        Assert.False(finish.IsCompleted);
        await fake.SendOutputAsync(id, "end", isLast: true);

        var result = await finish;
        Assert.True(large + "end" == handler.Text);
        Assert.Equal([residual], result.Residuals);
        Assert.Null(result.Finalize);
    }

    [Fact]
    public async Task Output_that_never_ends_fails_at_a_deadline()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var (bundle, fake, id) = await fixture.StartBundleAsync();
        var finish = RunBlocking(bundle.Finish);
        await fake.ReadInputAsync();
        await fake.RespondAsync(id);
        await fixture.AdvanceUntilAsync(() => finish.IsCompleted, stepSeconds: 100);
        Assert.Contains("never ended its output", await AssertFailsAsync(Kind.Lost, finish));
    }

    [Fact]
    public async Task A_user_error_fails_the_bundle_with_its_metrics_and_spares_the_harness()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var (bundle, fake, id) = await fixture.StartBundleAsync();
        var writing = WriteBlocksAsync(bundle, count: int.MaxValue, blockBytes: 1 << 20);
        var metric = new MonitoringInfo { Urn = "count" };
        var metrics = new ProcessBundleResponse { MonitoringInfos = { metric } };
        await fake.Control.SendAsync(new() { InstructionId = id, Error = "ValueError: no", ProcessBundle = metrics });

        Assert.Equal("ValueError: no", await AssertFailsAsync(Kind.UserCode, writing));
        Assert.Equal([metric], bundle.FailureMetrics);
        bundle.Dispose();
        await fake.SendOutputAsync(id, "trailing");
        using var next = (await fixture.LeaseAsync()).StartCopyBundle();
        await fake.CompleteAsync(next, await fake.NextInstructionIdAsync());
    }

    [Fact]
    public async Task What_the_handler_throws_fails_its_bundle_alone()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var (bundle, fake, id) = await fixture.StartBundleAsync(new RecordingHandler { OnCall = () => throw new IOException("disk full") });
        using var other = (await fixture.LeaseAsync()).StartCopyBundle();
        var otherId = await fake.NextInstructionIdAsync();
        await fake.SendOutputAsync(id, "x");

        await fake.CompleteAsync(other, otherId);
        Assert.Equal("disk full", Assert.Throws<IOException>(bundle.Finish).Message);
    }

    [Fact]
    public async Task A_harness_that_reads_nothing_holds_the_writer_back_until_it_is_cancelled()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        using var cancel = new CancellationTokenSource();
        var (bundle, fake, _) = await fixture.StartBundleAsync(cancel: cancel.Token);
        _ = fake.Data;
        Thread? writer = null;
        var written = 0;
        var writing = RunBlocking(() =>
        {
            writer = Thread.CurrentThread;
            var block = new byte[1 << 20];
            while (written < 100)
            {
                bundle.Write(block);
                written++;
            }
        });
        await Eventually.TrueAsync(() => written > 0 && writer!.ThreadState.HasFlag(ThreadState.WaitSleepJoin));

        // A split gets through meanwhile.
        var split = bundle.TrySplitAsync(0.5, 10);
        await fake.AnswerNextAsync(new() { ProcessBundleSplit = new() });
        Assert.Null(await split);
        await cancel.CancelAsync();
        await Assert.ThrowsAnyAsync<OperationCanceledException>(() => writing);
        Assert.InRange(written, 1, 20);
    }

    [Fact]
    public async Task A_slow_handler_holds_the_harness_back_but_not_its_state_requests()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        using var handlerMayGoOn = new ManualResetEventSlim();
        var handler = new RecordingHandler { OnCall = () => handlerMayGoOn.Wait(Eventually.Deadline) };
        var (bundle, fake, id) = await fixture.StartBundleAsync(handler);
        var sent = 0;
        var sending = Task.Run(async () =>
        {
            var block = new string('x', 1 << 20);
            while (sent < 32)
            {
                await fake.SendOutputAsync(id, block);
                sent++;
            }
        });
        await Eventually.TrueAsync(() => sent >= 3);
        await fake.State.SendAsync(new() { Id = "1", InstructionId = id, StateKey = BagKey, Clear = new() });
        Assert.NotNull((await fake.State.NextAsync()).Clear);
        Assert.InRange(sent, 3, 8);

        handlerMayGoOn.Set();
        await sending;
        await fake.CompleteAsync(bundle, id);
        Assert.Equal(32 << 20, handler.Output.Length);
    }

    /// <summary>Writes of up to half a megabyte. Three in four are elements, and the rest are timers of family 0 or 1.</summary>
    private static List<(int Target, byte[] Bytes)> RandomWrites(int seed)
    {
        var random = new Random(seed);
        var writes = new List<(int Target, byte[] Bytes)>();
        for (var i = 0; i < 300; i++)
        {
            var target = Math.Max(SourcePort, random.Next(-6, 2));
            var length = 1 + random.Next(1 << random.Next(20));
            writes.Add((target, RandomBytes(i, length)));
        }

        return writes;
    }

    private static void WriteAndFinish(IRemoteBundle bundle, List<(int Target, byte[] Bytes)> writes)
    {
        foreach (var (target, bytes) in writes)
        {
            if (target == SourcePort)
            {
                bundle.Write(bytes);
            }
            else
            {
                bundle.WriteTimers(target, bytes);
            }
        }

        bundle.Finish();
    }

    /// <summary>The entries of a message without its terminators. Timer family "a" is target 0, and "b" is 1.</summary>
    private static List<(int Target, ByteString Payload)> PayloadsOf(Elements message)
    {
        var data = message.Data.Select(entry => (Target: SourcePort, Payload: entry.Data_));
        var timers = message.Timers.Select(entry => (Target: entry.TimerFamilyId[0] - 'a', Payload: entry.Timers_));
        return [.. data.Concat(timers).Where(entry => !entry.Payload.IsEmpty)];
    }
}
