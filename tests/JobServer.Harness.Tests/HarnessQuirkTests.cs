using Google.Protobuf.WellKnownTypes;
using JobServer.Protocol.Monitoring;
using JobServer.Protocol.Pipelines;

namespace JobServer.Harness.Tests;

/// <summary>What each SDK's harness does differently, played by a fake.</summary>
public class HarnessQuirkTests
{
    private static readonly BundleDescriptor WithTimers = CopyDescriptor(("t", "a"), ("u", "c"), ("t", "b"));

    public static TheoryData<Sdk> JavaAndPython => [Sdk.Java, Sdk.Python];

    public static TheoryData<Sdk> GoAndJava => [Sdk.Go, Sdk.Java];

    [Theory]
    [MemberData(nameof(JavaAndPython))]
    public async Task Java_and_Python_get_a_terminator_for_every_timer_family_and_return_one_for_each(Sdk sdk)
    {
        await using var fixture = await FnApiFixture.StartAsync(sdk);
        var handler = new RecordingHandler();
        var (bundle, fake, id) = await fixture.StartBundleAsync(handler, WithTimers);
        var finish = RunBlocking(bundle.Finish);
        Assert.Equal(["t a True", "u c True", "t b True"], Timers(Assert.Single(await fake.ReadInputAsync())));

        await fake.SendOutputAsync(id, "", isLast: true);
        await fake.RespondAsync(id);
        await fake.SendTimersAsync(id, "t", "a", "", isLast: true);
        await fake.SendTimersAsync(id, "u", "c", "", isLast: true);
        await fake.SendTimersAsync(id, "t", "b", "set", isLast: false);
        await Eventually.TrueAsync(() => !handler.Timers.IsEmpty);
        Assert.False(finish.IsCompleted);
        await fake.SendTimersAsync(id, "t", "b", "", isLast: true);
        await finish;
        Assert.Equal(["2:set"], handler.Timers);
    }

    [Fact]
    public async Task Go_gets_an_entry_for_every_timer_family_but_one_terminator_for_each_transform_in_one_message()
    {
        await using var fixture = await FnApiFixture.StartAsync(Sdk.Go);
        var (bundle, fake, _) = await fixture.StartBundleAsync(descriptor: WithTimers);
        _ = RunBlocking(bundle.Finish);
        Assert.Equal(["t a False", "u c True", "t b True"], Timers(Assert.Single(await fake.ReadInputAsync())));
    }

    [Theory]
    [MemberData(nameof(GoAndJava))]
    public async Task Java_takes_data_first_and_Go_timers_first_so_they_never_share_a_message(Sdk sdk)
    {
        await using var fixture = await FnApiFixture.StartAsync(sdk);
        var (bundle, fake, _) = await fixture.StartBundleAsync(descriptor: CopyDescriptor(("t", "a")));
        bundle.Write("1"u8);
        bundle.WriteTimers(0, "2"u8);
        bundle.Write("3"u8);
        _ = RunBlocking(bundle.Finish);
        Assert.Equal(["1", "2", "3"], (await fake.ReadInputAsync()).Select(AllPayloads));
    }

    [Theory]
    [MemberData(nameof(GoAndJava))]
    public async Task Go_and_Java_send_only_short_ids_which_are_asked_for_once(Sdk sdk)
    {
        await using var fixture = await FnApiFixture.StartAsync(sdk);
        var (bundle, fake, id) = await fixture.StartBundleAsync();
        Assert.Contains("beam:protocol:monitoring_info_short_ids:v1", (await fake.ProvisionAsync()).RunnerCapabilities);
        var progress = bundle.ProgressAsync();
        await fake.AnswerNextAsync(new() { ProcessBundleProgress = new() { MonitoringData = { ["m1"] = Text("1") } } });
        await AnswerAsync("m1");
        Assert.Equal([new MonitoringInfo { Urn = "urn of m1", Payload = Text("1") }], (await progress)!);

        var completing = fake.CompleteAsync(bundle, id, new() { MonitoringData = { ["m1"] = Text("2"), ["m2"] = Text("3") } });
        await AnswerAsync("m2");
        var metrics = (await completing).Metrics.Select(info => (info.Urn, info.Payload.ToStringUtf8()));
        Assert.Equal([("urn of m1", "2"), ("urn of m2", "3")], metrics);

        async Task AnswerAsync(string shortId)
        {
            var request = await fake.Control.NextAsync();
            Assert.Equal([shortId], request.MonitoringInfos.MonitoringInfoId);
            var answer = new MonitoringInfosMetadataResponse { MonitoringInfo = { [shortId] = new() { Urn = $"urn of {shortId}" } } };
            await fake.Control.SendAsync(new() { InstructionId = request.InstructionId, MonitoringInfos = answer });
        }
    }

    [Theory]
    [MemberData(nameof(GoAndJava))]
    public async Task Go_and_Java_pools_block_on_provision_info_and_get_one_worker_whatever_the_parallelism(Sdk sdk)
    {
        await using var fixture = await FnApiFixture.StartAsync(sdk);
        fixture.Job.Harness.Parallelism = 4;
        var provisioned = new TaskCompletionSource<string>();
        fixture.WorkerPool.OnStart = _ => provisioned.Task;
        var leases = new[] { fixture.LeaseAsync(), fixture.LeaseAsync(), fixture.LeaseAsync() };
        var fake = await fixture.NextHarnessAsync();
        var info = await fake.ProvisionAsync();
        provisioned.SetResult("");
        _ = fake.Control;
        await Task.WhenAll(leases);

        var start = fake.Start;
        ApiServiceDescriptor[] endpoints =
        [
            start.ControlEndpoint, start.LoggingEndpoint, start.ProvisionEndpoint, start.ArtifactEndpoint,
            info.ControlEndpoint, info.LoggingEndpoint, info.ArtifactEndpoint,
        ];
        Assert.All(endpoints, endpoint => Assert.Equal(fixture.Server.Address, endpoint.Url));
        Assert.Single(fixture.WorkerPool.Started);
    }

    [Fact]
    public async Task Go_and_Java_get_the_options_back_unchanged()
    {
        await using var fixture = await FnApiFixture.StartAsync(Sdk.Go);
        fixture.Job.Options = new Struct();
        fixture.Job.Options.Fields["beam:option:parallelism:v1"] = Value.ForNumber(-1);
        fixture.Job.Options.Fields["beam:option:go_options:v1"] = Value.ForStruct(new());
        var (_, fake) = await fixture.ConnectAsync();
        var info = await fake.ProvisionAsync();
        Assert.Equal(fixture.Job.Options, info.PipelineOptions);
        Assert.Equal("", info.RetrievalToken);
        Assert.Empty(info.SiblingWorkerIds);
    }

    [Fact]
    public async Task Go_pairs_an_error_with_a_register_response()
    {
        await using var fixture = await FnApiFixture.StartAsync(Sdk.Go);
        var (bundle, fake, id) = await fixture.StartBundleAsync();
        await fake.Control.SendAsync(new() { InstructionId = id, Error = "panic: no", Register = new() });
        Assert.Equal("panic: no", await AssertFailsAsync(Kind.UserCode, RunBlocking(bundle.Finish)));
        Assert.Empty(bundle.FailureMetrics);
    }

    [Theory]
    [MemberData(nameof(GoAndJava))]
    public async Task For_a_bundle_they_do_not_know_Go_answers_with_an_error_and_Java_with_nothing(Sdk sdk)
    {
        await using var fixture = await FnApiFixture.StartAsync(sdk);
        var (bundle, fake, id) = await fixture.StartBundleAsync();
        var progress = bundle.ProgressAsync();
        var split = bundle.TrySplitAsync(0.5, 2);
        InstructionResponse[] emptyAnswers = [new() { ProcessBundleProgress = new() }, new() { ProcessBundleSplit = new() }];
        foreach (var empty in emptyAnswers)
        {
            await fake.AnswerNextAsync(sdk == Sdk.Go ? new() { Error = "unknown instruction" } : empty);
        }

        Assert.Null(await progress);
        Assert.Null(await split);
        await fake.CompleteAsync(bundle, id);
    }

    [Fact]
    public async Task Java_leaves_the_transform_out_of_a_channel_split()
    {
        await using var fixture = await FnApiFixture.StartAsync(Sdk.Java);
        var (bundle, fake, _) = await fixture.StartBundleAsync();
        var split = bundle.TrySplitAsync(0.5, 4);
        var channel = new ProcessBundleSplitResponse.Types.ChannelSplit { LastPrimaryElement = 1, FirstResidualElement = 2 };
        await fake.AnswerNextAsync(new() { ProcessBundleSplit = new() { ChannelSplits = { channel } } });
        Assert.Equal(new(channel) { TransformId = "in" }, (await split)!.ChannelSplits.Single());
    }

    [Fact]
    public async Task Java_may_embed_all_its_output_in_the_response()
    {
        await using var fixture = await FnApiFixture.StartAsync(Sdk.Java);
        var handler = new RecordingHandler();
        var (bundle, fake, id) = await fixture.StartBundleAsync(handler, CopyDescriptor(("t", "a")));
        var finish = RunBlocking(bundle.Finish);
        await fake.ReadInputAsync();
        var elements = new Elements();
        elements.Data.Add(new Elements.Types.Data { InstructionId = id, TransformId = "out", Data_ = Text("all") });
        elements.Data.Add(new Elements.Types.Data { InstructionId = id, TransformId = "out", IsLast = true });
        elements.Timers.Add(new Elements.Types.Timers
        {
            InstructionId = id,
            TransformId = "t",
            TimerFamilyId = "a",
            Timers_ = Text("set"),
            IsLast = true,
        });
        await fake.RespondAsync(id, new() { Elements = elements });

        await finish;
        Assert.Equal(("all", "0:set"), (handler.Text, handler.Timers.Single()));
    }

    [Fact]
    public async Task Java_is_sent_no_Register_no_embedded_input_and_no_named_stream()
    {
        await using var fixture = await FnApiFixture.StartAsync(Sdk.Java);
        var (lease, fake) = await fixture.ConnectAsync();
        using var bundle = lease.StartCopyBundle();
        var first = await fake.Control.NextAsync();
        Assert.Equal((null, ""), (first.ProcessBundle.Elements, first.ProcessBundle.DataStreamId));
    }

    [Fact]
    public async Task Java_kills_its_control_stream_on_a_JVM_error_and_what_it_logged_is_quoted()
    {
        await using var fixture = await FnApiFixture.StartAsync(Sdk.Java);
        var (bundle, fake, _) = await fixture.StartBundleAsync();
        var entry = new LogEntry { Severity = Severity.Error, Message = "java.lang.OutOfMemoryError" };
        await fake.OpenLog().SendAsync(new() { LogEntries = { entry } });
        await Eventually.TrueAsync(() => !fixture.Logs.IsEmpty);
        await fake.Control.HalfCloseAsync();
        var failure = await AssertFailsAsync(Kind.Lost, RunBlocking(bundle.Finish));
        Assert.Matches("(?s)closed its control stream.*OutOfMemoryError", failure);
    }

    [Fact]
    public async Task Java_ignores_StopWorker_so_every_stream_is_ended_and_with_status_OK()
    {
        await using var fixture = await FnApiFixture.StartAsync(Sdk.Java);
        var (bundle, fake, id) = await fixture.StartBundleAsync();
        var log = fake.OpenLog();
        await log.SendAsync(new() { LogEntries = { new LogEntry { Message = "hello" } } });
        await Eventually.TrueAsync(() => !fixture.Logs.IsEmpty);
        await fake.State.SendAsync(new() { InstructionId = id, StateKey = BagKey, Clear = new() });
        await fake.State.NextAsync();
        await fake.CompleteAsync(bundle, id);
        await fixture.Pool.DisposeAsync();

        Assert.Null(await fake.Control.TryNextAsync());
        Assert.Null(await fake.Data.TryNextAsync());
        Assert.Null(await fake.State.TryNextAsync());
        Assert.Null(await log.TryNextAsync());
        Assert.Equal([fake.Start.WorkerId], fixture.WorkerPool.Stopped);
        Assert.Single(fixture.Logs);
    }

    [Fact]
    public async Task TypeScript_fetches_descriptors_without_a_worker_id()
    {
        await using var fixture = await FnApiFixture.StartAsync(Sdk.TypeScript);
        var (lease, fake) = await fixture.ConnectAsync();
        using var bundle = lease.StartCopyBundle();
        var id = (await fake.Control.NextAsync()).ProcessBundle.ProcessBundleDescriptorId;
        Assert.Equal(id, (await fake.GetDescriptorAsync(id, sendWorkerId: false)).Id);
        Assert.Matches("-[0-9a-f]{32}$", id);
    }

    [Fact]
    public async Task TypeScript_gets_a_whole_bundle_in_one_message_and_is_never_asked_for_progress_or_a_split()
    {
        await using var fixture = await FnApiFixture.StartAsync(Sdk.TypeScript);
        var (lease, fake) = await fixture.ConnectAsync();
        Assert.InRange(lease.MaxBundleBytes, 1, 2 << 20);
        using var bundle = lease.StartCopyBundle();
        bundle.Write(new byte[lease.MaxBundleBytes - 1]);
        Assert.Null(await bundle.ProgressAsync());
        Assert.Null(await bundle.TrySplitAsync(0, 1));
        bundle.Write(new byte[2 << 20]);
        _ = RunBlocking(bundle.Finish);
        Assert.Equal(lease.MaxBundleBytes - 1 + (2 << 20), Assert.Single(await fake.ReadInputAsync()).Data[0].Data_.Length);
    }

    [Fact]
    public async Task TypeScript_is_never_sent_more_than_4_MiB_and_the_refusal_is_clear()
    {
        await using var fixture = await FnApiFixture.StartAsync(Sdk.TypeScript);
        var (bundle, fake, _) = await fixture.StartBundleAsync();
        bundle.Write(new byte[4 << 20]);
        var failure = await AssertFailsAsync(Kind.Fatal, RunBlocking(bundle.Finish));
        Assert.Contains("TypeScript SDK takes at most 4,194,304", failure);
        bundle.Dispose();
        Assert.True(Assert.Single(await fake.ReadInputAsync()).Data.Single().IsLast);
    }

    [Fact]
    public async Task TypeScript_sends_both_forms_of_metrics_and_is_not_asked_for_short_ids()
    {
        await using var fixture = await FnApiFixture.StartAsync(Sdk.TypeScript);
        var (bundle, fake, id) = await fixture.StartBundleAsync();
        var metric = new MonitoringInfo { Urn = "count", Payload = Text("1") };
        var response = new ProcessBundleResponse { MonitoringInfos = { metric }, MonitoringData = { ["m1"] = metric.Payload } };
        var result = await fake.CompleteAsync(bundle, id, response);
        Assert.Equal([metric], result.Metrics);
    }

    [Fact]
    public async Task Python_restarts_a_crashed_harness_under_its_old_id_which_is_refused()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var (bundle, fake, _) = await fixture.StartBundleAsync();
        fake.Dispose();
        using var restarted = new FakeHarness(fake.Start, fixture.Server.Address);
        await Assert.ThrowsAsync<Grpc.Core.RpcException>(restarted.Control.NextAsync);
        await AssertFailsAsync(Kind.Lost, RunBlocking(bundle.Finish));
    }

    private static IEnumerable<string> Timers(Elements message) =>
        message.Timers.Select(timers => $"{timers.TransformId} {timers.TimerFamilyId} {timers.IsLast}");

    private static string AllPayloads(Elements message)
    {
        var data = message.Data.Select(entry => entry.Data_.ToStringUtf8());
        var timers = message.Timers.Select(entry => entry.Timers_.ToStringUtf8());
        return string.Concat(data.Concat(timers));
    }
}
