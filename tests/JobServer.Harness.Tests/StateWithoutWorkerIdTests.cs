using Grpc.Core;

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
        await using var fixture = await FnApiFixture.StartAsync();
        var handler = new RecordingHandler();
        var (_, fake, id) = await fixture.StartBundleAsync(handler);
        var state = fake.OpenState(workerId);
        var large = RandomBytes(1, 300_000);

        await state.SendAsync(AppendRequest("a", id, ByteString.CopyFrom(large)));
        Assert.Equal(new StateResponse { Id = "a", Append = new() }, await state.NextAsync());
        await state.SendAsync(new() { Id = "b", InstructionId = id, StateKey = BagKey, Get = new() });

        Assert.Equal(large[..handler.PageBytes], (await state.NextAsync()).Get.Data);
        Assert.Equal(large, handler.State);
    }

    [Fact]
    public async Task The_first_request_may_arrive_a_byte_at_a_time()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var handler = new RecordingHandler();
        var (_, _, id) = await fixture.StartBundleAsync(handler);
        using var nameless = new FakeHarness(new(), fixture.Server.Address);
        using var stream = new RawStream(nameless, "State");
        var request = new StateRequest { Id = "a", InstructionId = id, StateKey = BagKey, Append = new() { Data = Text("x") } };

        stream.SendByteByByte(RawStream.Frame(request));
        await stream.WaitForFirstByteAsync();

        Assert.Equal(Bytes("x"), handler.State);
    }

    [Theory]
    [InlineData("")]
    [InlineData("-")]
    [InlineData("-00000000000000000000000000000000")]
    public async Task A_bundles_number_alone_admits_nobody(string suffix)
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var handler = new RecordingHandler();
        var (_, fake, id) = await fixture.StartBundleAsync(handler);
        var state = fake.OpenState(null);

        await state.SendAsync(new() { InstructionId = id.Split('-')[0] + suffix, StateKey = BagKey, Append = new() { Data = Text("x") } });

        await AssertRefusedAsync(StatusCode.Unauthenticated, state.NextAsync());
        Assert.Empty(handler.State);
    }

    [Fact]
    public async Task One_jobs_secret_does_not_open_the_state_of_another()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        await using var other = await fixture.AnotherJobAsync();
        var handler = new RecordingHandler();
        var (_, _, id) = await fixture.StartBundleAsync(handler);
        var (_, intruder, ownId) = await other.StartBundleAsync();
        var state = intruder.OpenState(null);

        var othersNumberWithOwnSecret = $"{id.Split('-')[0]}-{ownId.Split('-')[1]}";
        foreach (var attempt in new[] { othersNumberWithOwnSecret, id })
        {
            await state.SendAsync(new() { InstructionId = attempt, StateKey = BagKey, Append = new() { Data = Text("x") } });
            Assert.NotEmpty((await state.NextAsync()).Error);
        }

        Assert.Empty(handler.State);
    }

    [Fact]
    public async Task The_secret_ends_with_its_harness()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var (_, fake, id) = await fixture.StartBundleAsync();
        await fixture.Pool.DisposeAsync();
        var state = fake.OpenState(null);

        await state.SendAsync(new() { InstructionId = id, StateKey = BagKey, Get = new() });

        await AssertRefusedAsync(StatusCode.Unauthenticated, state.NextAsync());
    }

    [Fact]
    public async Task A_stream_that_asked_for_nothing_ends_without_an_error()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var (_, fake) = await fixture.ConnectAsync();
        var state = fake.OpenState(null);

        await state.HalfCloseAsync();

        Assert.Null(await state.TryNextAsync());
    }

    [Fact]
    public async Task The_secret_is_cut_from_the_error_that_a_harness_reports()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var (bundle, fake, id) = await fixture.StartBundleAsync();

        await fake.Control.SendAsync(new() { InstructionId = id, Error = $"Error processing instruction {id}." });

        var failure = await AssertFailsAsync(Kind.UserCode, RunBlocking(bundle.Finish));
        Assert.Equal($"Error processing instruction {id.Split('-')[0]}.", failure);
    }
}
