using Grpc.Core;
using JobServer.Harness.Transport;

namespace JobServer.Harness.Tests;

/// <summary>Who is admitted, and what becomes of a harness that sends garbage.</summary>
public class FnApiGuardTests
{
    /// <summary>A method, and the bytes sent to it. The first five are a gRPC frame's compression flag and length.</summary>
    public static TheoryData<string, string> Garbage => new()
    {
        { "Data", "0000000003ffffff" }, // A varint that never ends.
        { "Data", "00000000020a7f" }, // A field that is longer than its message.
        { "Data", "00000000010f" }, // An unknown wire type.
        { "Data", "0100000000" }, // A compressed message.
        { "Data", "00000000090a" }, // The stream ends within a message.
        { "Data", "00000000050a030a0178" }, // Data for the instruction "x".
        { "State", "0000000003ffffff" },
        { "State", "0000000000" }, // An empty request.
        { "Logging", "0000000003ffffff" },
    };

    [Fact]
    public async Task Only_ids_that_were_issued_and_are_still_live_are_admitted()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var artifact = fixture.Stage("a", [1]);
        var (_, fake) = await fixture.ConnectAsync();
        Assert.Matches("^[0-9a-f]{32}$", fake.Start.WorkerId);
        using var unknown = new FakeHarness(new() { WorkerId = "1-1" }, fixture.Server.Address);
        await unknown.State.SendAsync(new() { InstructionId = "1", StateKey = BagKey, Get = new() });
        Task[] calls =
        [
            unknown.Control.NextAsync(),
            unknown.Data.NextAsync(),
            unknown.State.NextAsync(),
            unknown.OpenLog().NextAsync(),
            unknown.ProvisionAsync(),
            unknown.DownloadAsync(artifact),
            unknown.Artifacts.ResolveArtifactsAsync(new()).ResponseAsync,
        ];
        foreach (var call in calls)
        {
            await AssertRefusedAsync(StatusCode.Unauthenticated, call);
        }

        await AssertRefusedAsync(StatusCode.NotFound, unknown.GetDescriptorAsync("copy0", sendWorkerId: false));
        await fixture.Pool.DisposeAsync();
        await AssertRefusedAsync(StatusCode.Unauthenticated, fake.ProvisionAsync());
    }

    [Fact]
    public async Task A_harness_cannot_reach_another_jobs_descriptors_artifacts_state_or_bundles()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        await using var other = await fixture.AnotherJobAsync();
        var artifact = fixture.Stage("secret", [1]);
        var handler = new RecordingHandler();
        var (lease, owner) = await fixture.ConnectAsync();
        using var bundle = lease.StartBundle(CopyDescriptor(), [], handler, default);
        var request = await owner.Control.NextAsync();
        var descriptorId = request.ProcessBundle.ProcessBundleDescriptorId;
        var (own, intruder, ownId) = await other.StartBundleAsync();

        await AssertRefusedAsync(StatusCode.NotFound, intruder.GetDescriptorAsync(descriptorId));
        await AssertRefusedAsync(StatusCode.NotFound, intruder.DownloadAsync(artifact));
        await intruder.State.SendAsync(AppendRequest("", request.InstructionId, Text("x")));
        Assert.NotEmpty((await intruder.State.NextAsync()).Error);
        await intruder.SendOutputAsync(request.InstructionId, "x");
        await intruder.Control.SendAsync(new() { InstructionId = request.InstructionId, Error = "x" });
        await intruder.CompleteAsync(own, ownId);

        await owner.CompleteAsync(bundle, request.InstructionId);
        Assert.Equal((0, ""), (handler.State.Count, handler.Text));
        await fixture.Pool.DisposeAsync();
        await AssertRefusedAsync(StatusCode.NotFound, owner.GetDescriptorAsync(descriptorId, sendWorkerId: false));
    }

    [Theory]
    [MemberData(nameof(Garbage))]
    public async Task Garbage_loses_that_harness_and_no_other(string method, string hex)
    {
        await using var fixture = await FnApiFixture.StartAsync();
        await using var other = await fixture.AnotherJobAsync();
        var (bundle, fake, _) = await fixture.StartBundleAsync();
        var (spared, sparedFake, id) = await other.StartBundleAsync();
        using var stream = new RawStream(fake, method);
        stream.Send(Convert.FromHexString(hex));
        stream.End();

        var failure = await AssertFailsAsync(Kind.Lost, RunBlocking(bundle.Finish));
        Assert.Contains($"broke the protocol on its {method.ToLowerInvariant()} stream", failure);
        await sparedFake.CompleteAsync(spared, id);
    }

    [Fact]
    public async Task Garbage_on_the_control_stream_loses_the_harness()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var lease = fixture.LeaseAsync();
        using var stream = new RawStream(await fixture.NextHarnessAsync(), "Control");
        using var bundle = (await lease).StartCopyBundle();
        stream.Send(0, 0, 0, 0, 2, 0xFF, 0xFF);
        var failure = await AssertFailsAsync(Kind.Lost, RunBlocking(bundle.Finish));
        Assert.Contains("broke the protocol on its control stream", failure);
    }

    [Theory]
    [InlineData("not an output of the bundle")]
    [InlineData("not a timer family of the bundle")]
    [InlineData("after saying that it had sent the last")]
    [InlineData("before it had all the input")]
    [InlineData("a response of another kind")]
    [InlineData("an instruction that was never sent")]
    public async Task A_well_formed_message_that_is_wrong_is_named(string words)
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var (bundle, fake, id) = await fixture.StartBundleAsync();
        await fake.SendOutputAsync(id, "", isLast: true);
        var sending = words switch
        {
            "not an output of the bundle" => fake.SendOutputAsync(id, "x", sink: "nowhere"),
            "not a timer family of the bundle" => fake.SendTimersAsync(id, "t", "f", "x", isLast: false),
            "after saying that it had sent the last" => fake.SendOutputAsync(id, "x"),
            "before it had all the input" => fake.RespondAsync(id),
            "a response of another kind" => fake.Control.SendAsync(new() { InstructionId = id, Register = new() }),
            _ => fake.RespondAsync("999999"),
        };
        await sending;
        await Eventually.TrueAsync(() => !fixture.WorkerPool.Stopped.IsEmpty);
        Assert.Contains(words, await AssertFailsAsync(Kind.Lost, RunBlocking(bundle.Finish)));
    }

    [Theory]
    [InlineData("Data", 0x04)]
    [InlineData("Data", 0xFF)]
    [InlineData("State", 0x04)]
    public async Task A_message_that_is_declared_too_large_is_refused_before_it_is_sent(string method, byte highByte)
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var (bundle, fake, _) = await fixture.StartBundleAsync();
        using var stream = new RawStream(fake, method);
        stream.Send(0, highByte, 0, 0, 0);
        Assert.Contains("--max-element-size", await AssertFailsAsync(Kind.Fatal, RunBlocking(bundle.Finish)));
    }

    [Fact]
    public async Task Data_is_parsed_when_it_arrives_a_byte_at_a_time_and_unknown_fields_are_skipped()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var handler = new RecordingHandler();
        var (bundle, fake, id) = await fixture.StartBundleAsync(handler);
        var finish = RunBlocking(bundle.Finish);
        using var stream = new RawStream(fake, "Data");
        var text = new string('x', 300);
        var entry = new Elements.Types.Data { InstructionId = id, TransformId = "out", Data_ = Text(text) };

        // Fields 15 to 18, which Data does not have: one of each wire type.
        entry.MergeFrom(Convert.FromHexString("7801" + "810100000000000000ff" + "8d01000000ff" + "92010161"));
        var terminator = new Elements.Types.Data { InstructionId = id, TransformId = "out", IsLast = true };
        stream.SendByteByByte(RawStream.Frame(new Elements()));
        stream.SendByteByByte(RawStream.Frame(new Elements { Data = { entry, entry } }));
        stream.SendByteByByte(RawStream.Frame(new Elements { Data = { terminator } }));
        await stream.WaitForFirstByteAsync();
        await fake.RespondAsync(id);

        await finish;
        Assert.Equal(text + text, handler.Text);
    }

    [Fact]
    public async Task A_caller_without_a_worker_id_may_send_only_a_small_request()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        using var unknown = new FakeHarness(new(), fixture.Server.Address);
        await AssertRefusedAsync(StatusCode.ResourceExhausted, unknown.GetDescriptorAsync(new string('x', 5000), sendWorkerId: false));
    }

    [Fact]
    public async Task A_method_that_is_not_served_is_unimplemented_and_spares_the_harness()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var (bundle, fake, id) = await fixture.StartBundleAsync();
        await AssertRefusedAsync(StatusCode.Unimplemented, fake.OpenWorkerStatus().NextAsync());
        await fake.CompleteAsync(bundle, id);
    }

    [Fact]
    public void Random_bytes_are_either_fields_or_invalid_data()
    {
        var refused = 0;
        for (var seed = 0; seed < 3000; seed++)
        {
            try
            {
                var fields = new ProtobufFieldReader(RandomBytes(seed, 1 + (seed % 24)));
                while (fields.MoveNext())
                {
                    Assert.True(fields.FieldNumber > 0);
                }
            }
            catch (InvalidDataException)
            {
                refused++;
            }
        }

        Assert.InRange(refused, 1, 2999);
    }
}
