using JobServer.Model;

namespace JobServer.Harness.Tests;

public class StateTests
{
    [Fact]
    public async Task Gets_are_paged_and_missing_state_is_an_empty_get()
    {
        await using var rig = await Rig.StartAsync();
        var (_, fake, id) = await rig.BundleAsync();
        await fake.State.SendAsync(new() { Id = "a", InstructionId = id, StateKey = Bag, Get = new() });
        Assert.Equal(new StateResponse { Id = "a", Get = new() }, await fake.State.NextAsync());

        await fake.State.SendAsync(new() { Id = "b", InstructionId = id, StateKey = Bag, Append = new() { Data = Text("123456") } });
        await fake.State.SendAsync(new() { Id = "c", InstructionId = id, StateKey = Bag, Get = new() });
        Assert.Equal(new StateResponse { Id = "b", Append = new() }, await fake.State.NextAsync());
        var first = (await fake.State.NextAsync()).Get;
        await fake.State.SendAsync(new() { Id = "d", InstructionId = id, StateKey = Bag, Get = new() { ContinuationToken = first.ContinuationToken } });
        Assert.Equal("1234", first.Data.ToStringUtf8());
        Assert.Equal(new StateGetResponse { Data = Text("56") }, (await fake.State.NextAsync()).Get);
    }

    [Fact]
    public async Task Java_sends_clear_and_append_without_waiting_and_each_is_answered_in_order()
    {
        await using var rig = await Rig.StartAsync(Sdk.Java);
        var handler = new Recorder();
        var (_, fake, id) = await rig.BundleAsync(handler);
        for (var i = 0; i < 500; i++)
        {
            await fake.State.SendAsync(new() { Id = $"c{i}", InstructionId = id, StateKey = Bag, Clear = new() });
            await fake.State.SendAsync(new() { Id = $"a{i}", InstructionId = id, StateKey = Bag, Append = new() { Data = Text($"{i}") } });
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
        await using var rig = await Rig.StartAsync();
        var served = 0;
        var handler = new Recorder { PageBytes = 1 << 20, OnCall = () => served++ };
        handler.State.AddRange(RandomBytes(1, 1 << 20));
        var (_, fake, id) = await rig.BundleAsync(handler);
        for (var i = 0; i < 80; i++)
        {
            await fake.State.SendAsync(new() { Id = $"{i}", InstructionId = id, StateKey = Bag, Get = new() });
        }

        for (var i = 0; i < 80; i++)
        {
            var response = await fake.State.NextAsync();
            Assert.Equal(($"{i}", 1 << 20), (response.Id, response.Get.Data.Length));
            Assert.InRange(served, i + 1, i + 24);
        }
    }

    /// <summary>This is what makes state cheap, and it rests on Kestrel's insides.</summary>
    [Fact]
    public async Task State_is_served_on_the_connections_thread_and_data_never_is()
    {
        await using var rig = await Rig.StartAsync();
        var onPool = new List<bool>();
        var (bundle, fake, id) = await rig.BundleAsync(new Recorder { OnCall = () => onPool.Add(Thread.CurrentThread.IsThreadPoolThread) });
        await Eventually.TrueAsync(async () =>
        {
            await fake.State.SendAsync(new() { InstructionId = id, StateKey = Bag, Get = new() });
            await fake.State.NextAsync();
            return !onPool[^1];
        });

        onPool.Clear();
        for (var i = 0; i < 50; i++)
        {
            await fake.OutputAsync(id, "x");
        }

        await fake.CompleteAsync(bundle, id);
        Assert.Equal(Enumerable.Repeat(true, 50), onPool);
    }

    [Fact]
    public async Task A_state_handler_that_throws_fails_the_bundle_and_the_request_is_answered()
    {
        await using var rig = await Rig.StartAsync();
        var (bundle, fake, id) = await rig.BundleAsync(new Recorder { OnCall = () => throw FailureException.Fatal("too large") });
        await fake.State.SendAsync(new() { Id = "1", InstructionId = id, StateKey = Bag, Get = new() });
        Assert.NotEmpty((await fake.State.NextAsync()).Error);
        Assert.Equal("too large", await FailsAsync(Kind.Fatal, Blocking(bundle.Finish)));
    }
}
