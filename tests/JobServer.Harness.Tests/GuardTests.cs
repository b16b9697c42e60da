using System.Buffers;
using Grpc.Core;
using JobServer.Harness.Transport;

namespace JobServer.Harness.Tests;

/// <summary>Who is admitted, and what becomes of a harness that sends garbage.</summary>
public class GuardTests
{
    public static TheoryData<string, string> Garbage => new()
    {
        { "Data", "0000000003ffffff" },
        { "Data", "00000000020a7f" },
        { "Data", "00000000010f" },
        { "Data", "0100000000" },
        { "Data", "00000000090a" },
        { "Data", "00000000050a030a0178" },
        { "State", "0000000003ffffff" },
        { "State", "0000000000" },
        { "Logging", "0000000003ffffff" },
    };

    [Fact]
    public async Task Only_ids_that_were_issued_and_are_still_live_are_admitted()
    {
        await using var rig = await Rig.StartAsync();
        var artifact = rig.Stage("a", [1]);
        var (_, fake) = await rig.ConnectAsync();
        Assert.Matches("^[0-9a-f]{32}$", fake.Start.WorkerId);
        using var stranger = new FakeHarness(new() { WorkerId = "1-1" }, rig.Server.Address);
        await stranger.State.SendAsync(new() { InstructionId = "1", StateKey = Bag, Get = new() });
        Task[] calls =
        [
            stranger.Control.NextAsync(), stranger.Data.NextAsync(), stranger.State.NextAsync(), stranger.OpenLog().NextAsync(), stranger.ProvisionAsync(),
            stranger.DownloadAsync(artifact), stranger.Artifacts.ResolveArtifactsAsync(new()).ResponseAsync,
        ];
        foreach (var call in calls)
        {
            await RefusedAsync(StatusCode.Unauthenticated, call);
        }

        await RefusedAsync(StatusCode.NotFound, stranger.ControlClient.GetProcessBundleDescriptorAsync(new() { ProcessBundleDescriptorId = "copy0" }).ResponseAsync);
        await rig.Pool.DisposeAsync();
        await RefusedAsync(StatusCode.Unauthenticated, fake.ProvisionAsync());
    }

    [Fact]
    public async Task A_harness_cannot_reach_another_jobs_descriptors_artifacts_state_or_bundles()
    {
        await using var rig = await Rig.StartAsync();
        await using var other = await rig.AnotherJobAsync();
        var artifact = rig.Stage("secret", [1]);
        var handler = new Recorder();
        var (loan, owner) = await rig.ConnectAsync();
        using var bundle = loan.StartBundle(Copy(), [], handler, default);
        var request = await owner.Control.NextAsync();
        var descriptor = new GetProcessBundleDescriptorRequest { ProcessBundleDescriptorId = request.ProcessBundle.ProcessBundleDescriptorId };
        var (own, nosy, ownId) = await other.BundleAsync();

        await RefusedAsync(StatusCode.NotFound, nosy.ControlClient.GetProcessBundleDescriptorAsync(descriptor, nosy.Headers).ResponseAsync);
        await RefusedAsync(StatusCode.NotFound, nosy.DownloadAsync(artifact));
        await nosy.State.SendAsync(new() { InstructionId = request.InstructionId, StateKey = Bag, Append = new() { Data = Text("x") } });
        Assert.NotEmpty((await nosy.State.NextAsync()).Error);
        await nosy.OutputAsync(request.InstructionId, "x");
        await nosy.Control.SendAsync(new() { InstructionId = request.InstructionId, Error = "x" });
        await nosy.CompleteAsync(own, ownId);

        await owner.CompleteAsync(bundle, request.InstructionId);
        Assert.Equal((0, ""), (handler.State.Count, handler.Text));
        await rig.Pool.DisposeAsync();
        await RefusedAsync(StatusCode.NotFound, owner.ControlClient.GetProcessBundleDescriptorAsync(descriptor).ResponseAsync);
    }

    [Theory]
    [MemberData(nameof(Garbage))]
    public async Task Garbage_loses_that_harness_and_no_other(string method, string hex)
    {
        await using var rig = await Rig.StartAsync();
        await using var other = await rig.AnotherJobAsync();
        var (bundle, fake, _) = await rig.BundleAsync();
        var (spared, sparedFake, id) = await other.BundleAsync();
        using var stream = new RawStream(fake, method);
        stream.Send(Convert.FromHexString(hex));
        stream.End();

        Assert.Contains($"broke the protocol on its {method.ToLowerInvariant()} stream", await FailsAsync(Kind.Lost, Blocking(bundle.Finish)));
        await sparedFake.CompleteAsync(spared, id);
    }

    [Fact]
    public async Task Garbage_on_the_control_stream_loses_the_harness()
    {
        await using var rig = await Rig.StartAsync();
        var lease = rig.LeaseAsync();
        using var stream = new RawStream(await rig.NextHarnessAsync(), "Control");
        using var bundle = (await lease).StartBundle(Copy(), [], new Recorder(), default);
        stream.Send(0, 0, 0, 0, 2, 0xFF, 0xFF);
        Assert.Contains("broke the protocol on its control stream", await FailsAsync(Kind.Lost, Blocking(bundle.Finish)));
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
        await using var rig = await Rig.StartAsync();
        var (bundle, fake, id) = await rig.BundleAsync();
        await fake.OutputAsync(id, "", isLast: true);
        await (words switch
        {
            "not an output of the bundle" => fake.OutputAsync(id, "x", sink: "nowhere"),
            "not a timer family of the bundle" => fake.TimersAsync(id, "t", "f", "x", isLast: false),
            "after saying that it had sent the last" => fake.OutputAsync(id, "x"),
            "before it had all the input" => fake.RespondAsync(id),
            "a response of another kind" => fake.Control.SendAsync(new() { InstructionId = id, Register = new() }),
            _ => fake.RespondAsync("999999"),
        });
        await Eventually.TrueAsync(() => !rig.Workers.Stopped.IsEmpty);
        Assert.Contains(words, await FailsAsync(Kind.Lost, Blocking(bundle.Finish)));
    }

    [Theory]
    [InlineData("Data", 0x04)]
    [InlineData("Data", 0xFF)]
    [InlineData("State", 0x04)]
    public async Task A_message_that_is_declared_too_large_is_refused_before_it_is_sent(string method, byte highByte)
    {
        await using var rig = await Rig.StartAsync();
        var (bundle, fake, _) = await rig.BundleAsync();
        using var stream = new RawStream(fake, method);
        stream.Send(0, highByte, 0, 0, 0);
        Assert.Contains("--max-element-size", await FailsAsync(Kind.Fatal, Blocking(bundle.Finish)));
    }

    [Fact]
    public async Task Data_is_parsed_when_it_arrives_a_byte_at_a_time_and_unknown_fields_are_skipped()
    {
        await using var rig = await Rig.StartAsync();
        var handler = new Recorder();
        var (bundle, fake, id) = await rig.BundleAsync(handler);
        var finish = Blocking(bundle.Finish);
        using var stream = new RawStream(fake, "Data");
        var text = new string('x', 300);
        var entry = new Elements.Types.Data { InstructionId = id, TransformId = "out", Data_ = Text(text) };
        entry.MergeFrom(Convert.FromHexString("7801" + "810100000000000000ff" + "8d01000000ff" + "92010161"));
        byte[] bytes =
        [
            .. Wire.Frame(new Elements()), .. Wire.Frame(new Elements { Data = { entry, entry } }),
            .. Wire.Frame(new Elements { Data = { new Elements.Types.Data { InstructionId = id, TransformId = "out", IsLast = true } } }),
        ];
        Array.ForEach(bytes, one => stream.Send(one));
        await (await stream.Response).Content.ReadAsStream().ReadExactlyAsync(new byte[1]);
        await fake.RespondAsync(id);

        await finish;
        Assert.Equal(text + text, handler.Text);
    }

    [Theory]
    [InlineData(1)]
    [InlineData(7)]
    [InlineData(5000)]
    public void Frames_are_found_however_the_bytes_are_cut(int mostAtOnce)
    {
        var random = new Random(mostAtOnce);
        var messages = Enumerable.Range(0, 200).Select(i => new StateAppendRequest { Data = ByteString.CopyFrom(RandomBytes(i, random.Next(1 << random.Next(12)))) }).ToList();
        var bytes = messages.SelectMany(Wire.Frame).ToArray();
        var found = new List<StateAppendRequest>();
        using var reader = new FrameReader(limit: 4096);
        for (int start = 0, end = 0; end < bytes.Length;)
        {
            end = Math.Min(bytes.Length, end + 1 + random.Next(mostAtOnce));
            var input = new ReadOnlySequence<byte>(bytes, start, end - start);
            while (reader.TryRead(ref input, out var message))
            {
                found.Add(StateAppendRequest.Parser.ParseFrom(message));
            }

            start = end - (int)input.Length;
        }

        Assert.Equal(messages, found);
    }

    [Fact]
    public void Random_bytes_are_either_fields_or_invalid_data()
    {
        var refused = 0;
        for (var seed = 0; seed < 3000; seed++)
        {
            try
            {
                for (var fields = new FieldReader(RandomBytes(seed, 1 + (seed % 24))); fields.Next();)
                {
                    Assert.True(fields.Field > 0);
                }
            }
            catch (InvalidDataException)
            {
                refused++;
            }
        }

        Assert.InRange(refused, 1, 2999);
    }

    private static async Task RefusedAsync(StatusCode status, Task call) => Assert.Equal(status, (await Assert.ThrowsAsync<RpcException>(() => call)).StatusCode);
}
