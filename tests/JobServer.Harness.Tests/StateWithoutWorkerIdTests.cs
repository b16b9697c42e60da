using Grpc.Core;
using JobServer.Harness.Transport;

namespace JobServer.Harness.Tests;

/// <summary>Python up to 2.62 opens its state stream without its worker id when it runs as a thread of a pool.</summary>
public class StateWithoutWorkerIdTests
{
    [Theory]
    [InlineData(null)]
    [InlineData("")]
    [InlineData("the client's own WORKER_ID")]
    public async Task The_first_request_admits_the_stream_and_is_served_whole(string? workerId)
    {
        await using var rig = await Rig.StartAsync();
        var handler = new Recorder();
        var (_, fake, id) = await rig.BundleAsync(handler);
        var state = fake.OpenState(workerId);
        var large = RandomBytes(1, 300_000);

        await state.SendAsync(new() { Id = "a", InstructionId = id, StateKey = Bag, Append = new() { Data = ByteString.CopyFrom(large) } });
        Assert.Equal(new StateResponse { Id = "a", Append = new() }, await state.NextAsync());
        await state.SendAsync(new() { Id = "b", InstructionId = id, StateKey = Bag, Get = new() });

        Assert.Equal(large[..handler.PageBytes], (await state.NextAsync()).Get.Data);
        Assert.Equal(large, handler.State);
    }

    [Fact]
    public async Task The_first_request_may_arrive_a_byte_at_a_time()
    {
        await using var rig = await Rig.StartAsync();
        var handler = new Recorder();
        var (_, _, id) = await rig.BundleAsync(handler);
        using var nameless = new FakeHarness(new(), rig.Server.Address);
        using var stream = new RawStream(nameless, "State");
        var request = new StateRequest { Id = "a", InstructionId = id, StateKey = Bag, Append = new() { Data = Text("x") } };

        Array.ForEach(Wire.Frame(request), one => stream.Send(one));
        await (await stream.Response).Content.ReadAsStream().ReadExactlyAsync(new byte[1]);

        Assert.Equal(Bytes("x"), handler.State);
    }

    [Theory]
    [InlineData("")]
    [InlineData("-")]
    [InlineData("-00000000000000000000000000000000")]
    public async Task A_bundles_number_alone_admits_nobody(string suffix)
    {
        await using var rig = await Rig.StartAsync();
        var handler = new Recorder();
        var (_, fake, id) = await rig.BundleAsync(handler);
        var state = fake.OpenState(null);

        await state.SendAsync(new() { InstructionId = id.Split('-')[0] + suffix, StateKey = Bag, Append = new() { Data = Text("x") } });

        Assert.Equal(StatusCode.Unauthenticated, (await Assert.ThrowsAsync<RpcException>(state.NextAsync)).StatusCode);
        Assert.Empty(handler.State);
    }

    [Fact]
    public async Task One_jobs_secret_does_not_open_the_state_of_another()
    {
        await using var rig = await Rig.StartAsync();
        await using var other = await rig.AnotherJobAsync();
        var handler = new Recorder();
        var (_, _, id) = await rig.BundleAsync(handler);
        var (_, nosy, ownId) = await other.BundleAsync();
        var state = nosy.OpenState(null);

        foreach (var attempt in new[] { $"{id.Split('-')[0]}-{ownId.Split('-')[1]}", id })
        {
            await state.SendAsync(new() { InstructionId = attempt, StateKey = Bag, Append = new() { Data = Text("x") } });
            Assert.NotEmpty((await state.NextAsync()).Error);
        }

        Assert.Empty(handler.State);
    }

    [Fact]
    public async Task The_secret_ends_with_its_harness()
    {
        await using var rig = await Rig.StartAsync();
        var (_, fake, id) = await rig.BundleAsync();
        await rig.Pool.DisposeAsync();
        var state = fake.OpenState(null);

        await state.SendAsync(new() { InstructionId = id, StateKey = Bag, Get = new() });

        Assert.Equal(StatusCode.Unauthenticated, (await Assert.ThrowsAsync<RpcException>(state.NextAsync)).StatusCode);
    }

    [Fact]
    public async Task A_stream_that_asked_for_nothing_ends_without_an_error()
    {
        await using var rig = await Rig.StartAsync();
        var (_, fake) = await rig.ConnectAsync();
        var state = fake.OpenState(null);

        await state.HalfCloseAsync();

        Assert.Null(await state.TryNextAsync());
    }

    [Fact]
    public async Task The_secret_is_cut_from_what_the_harness_says()
    {
        await using var rig = await Rig.StartAsync();
        var (bundle, fake, id) = await rig.BundleAsync();

        await fake.Control.SendAsync(new() { InstructionId = id, Error = $"Error processing instruction {id}." });

        Assert.Equal($"Error processing instruction {id.Split('-')[0]}.", await FailsAsync(Kind.UserCode, Blocking(bundle.Finish)));
    }
}
