using JobServer.Harness.Bundles;

namespace JobServer.Harness.Tests;

/// <summary>Cancelling, splitting, abandoning and finalizing a bundle.</summary>
public class BundleControlTests
{
    [Fact]
    public async Task Cancelling_ends_every_wait()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        using var cancel = new CancellationTokenSource();
        var (bundle, fake, _) = await fixture.StartBundleAsync(cancel: cancel.Token);
        var finish = RunBlocking(bundle.Finish);
        var progress = bundle.ProgressAsync();
        var split = bundle.TrySplitAsync(0, 1);
        await fake.ReadInputAsync();
        await cancel.CancelAsync();

        await Assert.ThrowsAnyAsync<OperationCanceledException>(() => finish);
        Assert.Null(await progress);
        Assert.Null(await split);
    }

    [Fact]
    public async Task A_split_sends_what_was_written_and_its_answer_may_follow_the_bundles_response()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var (bundle, fake, id) = await fixture.StartBundleAsync();
        bundle.Write("abc"u8);
        var split = bundle.TrySplitAsync(0.25, 3);
        Assert.Equal("abc", (await fake.Data.NextAsync()).Data.Single().Data_.ToStringUtf8());
        var request = await fake.Control.NextAsync();
        Assert.Equal(id, request.ProcessBundleSplit.InstructionId);
        Assert.Equal(new() { FractionOfRemainder = 0.25, EstimatedInputElements = 3 }, request.ProcessBundleSplit.DesiredSplits["in"]);

        await fake.CompleteAsync(bundle, id);
        bundle.Dispose();
        var residual = new DelayedBundleApplication { Application = new() { Element = Text("rest") } };
        var answer = new ProcessBundleSplitResponse { ResidualRoots = { residual } };
        await fake.Control.SendAsync(new() { InstructionId = request.InstructionId, ProcessBundleSplit = answer });
        Assert.Equal(answer, await split);
        Assert.Null(await bundle.TrySplitAsync(0, 3));
    }

    [Fact]
    public async Task A_split_whose_answer_is_lost_after_the_bundle_succeeded_is_a_failure()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var (bundle, fake, id) = await fixture.StartBundleAsync();
        var split = bundle.TrySplitAsync(0, 1);
        await fake.CompleteAsync(bundle, id);
        fake.Dispose();
        await AssertFailsAsync(Kind.Lost, split);
    }

    [Fact]
    public async Task An_abandoned_bundle_is_split_off_and_terminated_and_its_handler_is_left_alone()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var calls = 0;
        var handler = new RecordingHandler { OnCall = () => calls++ };
        var (bundle, fake, id) = await fixture.StartBundleAsync(handler, CopyDescriptor(("t", "f")));
        bundle.Write("never sent"u8);
        bundle.Dispose();

        Assert.Equal(0, (await fake.Control.NextAsync()).ProcessBundleSplit.DesiredSplits["in"].FractionOfRemainder);
        var message = Assert.Single(await fake.ReadInputAsync());
        Assert.True(message.Data.Single().IsLast && message.Timers.Single().IsLast);
        await fake.SendOutputAsync(id, "late");
        await fake.State.SendAsync(new() { Id = "1", InstructionId = id, StateKey = BagKey, Get = new() });
        Assert.Contains("ended this bundle", (await fake.State.NextAsync()).Error);
        await fake.RespondAsync(id);

        using var next = (await fixture.LeaseAsync()).StartCopyBundle();
        await fake.CompleteAsync(next, await fake.NextInstructionIdAsync());
        Assert.Equal(0, calls);
    }

    [Fact]
    public async Task A_harness_whose_stream_an_abandoned_bundle_may_clog_is_replaced()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var (bundle, fake, _) = await fixture.StartBundleAsync();
        var reading = fake.ReadInputAsync();
        await WriteBlocksAsync(bundle, count: 8, blockBytes: 300_000);
        using var other = (await fixture.LeaseAsync()).StartCopyBundle();
        bundle.Dispose();
        await reading;
        fixture.Time.Advance(RemoteBundle.AbandonedTimeout);

        Assert.Contains("a cancelled bundle is stuck", await AssertFailsAsync(Kind.Lost, RunBlocking(other.Finish)));
        Assert.NotEqual(fake.Start.WorkerId, (await fixture.ConnectAsync()).Fake.Start.WorkerId);
    }

    [Fact]
    public async Task Finalization_goes_to_the_same_harness_after_the_lease_and_reports_errors()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var (lease, fake) = await fixture.ConnectAsync();
        var bundle = lease.StartCopyBundle();
        var id = await fake.NextInstructionIdAsync();
        var result = await fake.CompleteAsync(bundle, id, new() { RequiresFinalization = true });
        bundle.Dispose();
        lease.Dispose();

        var finalizing = result.Finalize!(default);
        var request = await fake.Control.NextAsync();
        Assert.Equal(id, request.FinalizeBundle.InstructionId);
        await fake.Control.SendAsync(new() { InstructionId = request.InstructionId, Error = "could not ack" });
        Assert.Equal("could not ack", await AssertFailsAsync(Kind.UserCode, finalizing));

        fake.Dispose();
        await AssertFailsAsync(Kind.Lost, result.Finalize(default));
    }
}
