namespace JobServer.Harness.Tests;

/// <summary>State requests on a stream that has its harness's worker id.</summary>
public class StateStreamTests
{
    [Fact]
    public async Task Gets_are_paged_and_missing_state_is_an_empty_get()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var (_, fake, id) = await fixture.StartBundleAsync();
        await fake.State.SendAsync(new() { Id = "a", InstructionId = id, StateKey = BagKey, Get = new() });
        Assert.Equal(new StateResponse { Id = "a", Get = new() }, await fake.State.NextAsync());

        await fake.State.SendAsync(new() { Id = "b", InstructionId = id, StateKey = BagKey, Append = new() { Data = Text("123456") } });
        await fake.State.SendAsync(new() { Id = "c", InstructionId = id, StateKey = BagKey, Get = new() });
        Assert.Equal(new StateResponse { Id = "b", Append = new() }, await fake.State.NextAsync());
        var first = (await fake.State.NextAsync()).Get;
        var nextPage = new StateGetRequest { ContinuationToken = first.ContinuationToken };
        await fake.State.SendAsync(new() { Id = "d", InstructionId = id, StateKey = BagKey, Get = nextPage });
        Assert.Equal("1234", first.Data.ToStringUtf8());
        Assert.Equal(new StateGetResponse { Data = Text("56") }, (await fake.State.NextAsync()).Get);
    }

    [Fact]
    public async Task Java_sends_clear_and_append_without_waiting_and_each_is_answered_in_order()
    {
        await using var fixture = await FnApiFixture.StartAsync(Sdk.Java);
        var handler = new RecordingHandler();
        var (_, fake, id) = await fixture.StartBundleAsync(handler);
        for (var i = 0; i < 500; i++)
        {
            await fake.State.SendAsync(new() { Id = $"c{i}", InstructionId = id, StateKey = BagKey, Clear = new() });
            await fake.State.SendAsync(AppendRequest($"a{i}", id, Text($"{i}")));
        }

        for (var i = 0; i < 500; i++)
        {
            Assert.Equal(new StateResponse { Id = $"c{i}", Clear = new() }, await fake.State.NextAsync());
            Assert.Equal(new StateResponse { Id = $"a{i}", Append = new() }, await fake.State.NextAsync());
        }

        Assert.Equal(Bytes("499"), handler.State);
    }

    [Fact]
    public async Task A_burst_of_large_gets_is_served_only_as_fast_as_it_is_read()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var served = 0;
        var handler = new RecordingHandler { PageBytes = 1 << 20, OnCall = () => served++ };
        handler.State.AddRange(RandomBytes(1, 1 << 20));
        var (_, fake, id) = await fixture.StartBundleAsync(handler);
        for (var i = 0; i < 80; i++)
        {
            await fake.State.SendAsync(new() { Id = $"{i}", InstructionId = id, StateKey = BagKey, Get = new() });
        }

        for (var i = 0; i < 80; i++)
        {
            var response = await fake.State.NextAsync();
            Assert.Equal(($"{i}", 1 << 20), (response.Id, response.Get.Data.Length));
            Assert.InRange(served, i + 1, i + 24);
        }
    }

    /// <summary>State is cheap only because of this, which depends on a private member of Kestrel.</summary>
    [Fact]
    public async Task State_is_served_on_the_connections_thread_and_data_never_is()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var onPool = new List<bool>();
        var handler = new RecordingHandler { OnCall = () => onPool.Add(Thread.CurrentThread.IsThreadPoolThread) };
        var (bundle, fake, id) = await fixture.StartBundleAsync(handler);

        // A request that arrives before the stream is waiting for one is served on the thread pool.
        await Eventually.TrueAsync(async () =>
        {
            await fake.State.SendAsync(new() { InstructionId = id, StateKey = BagKey, Get = new() });
            await fake.State.NextAsync();
            return !onPool[^1];
        });

        onPool.Clear();
        for (var i = 0; i < 50; i++)
        {
            await fake.SendOutputAsync(id, "x");
        }

        await fake.CompleteAsync(bundle, id);
        Assert.Equal(Enumerable.Repeat(true, 50), onPool);
    }

    [Fact]
    public async Task A_state_handler_that_throws_fails_the_bundle_and_the_request_is_answered()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var handler = new RecordingHandler { OnCall = () => throw FailureException.Fatal("too large") };
        var (bundle, fake, id) = await fixture.StartBundleAsync(handler);
        await fake.State.SendAsync(new() { Id = "1", InstructionId = id, StateKey = BagKey, Get = new() });
        Assert.NotEmpty((await fake.State.NextAsync()).Error);
        Assert.Equal("too large", await AssertFailsAsync(Kind.Fatal, RunBlocking(bundle.Finish)));
    }
}
