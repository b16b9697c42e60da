using Grpc.Core;

namespace JobServer.Harness.Tests;

/// <summary>What the readers of unbounded sources need of a harness, which they share and keep for months.</summary>
public class LongLeaseTests
{
    [Fact]
    public async Task A_bundle_ends_while_many_others_on_its_harness_are_open()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var (lease, fake) = await fixture.ConnectAsync();
        for (var i = 0; i < 256; i++)
        {
            (await fixture.LeaseAsync()).StartBundle(DescriptorWithId($"reader-{i}"), [], new RecordingHandler(), default);
            await fake.NextInstructionIdAsync();
        }

        using var bundle = lease.StartCopyBundle();
        var result = await fake.CompleteAsync(bundle, await fake.NextInstructionIdAsync());

        Assert.Null(result.Abandon);
    }

    [Fact]
    public async Task A_bundle_that_will_never_be_finalized_lets_its_harness_expire()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        fixture.Job.Harness.IdleMillis = 1000;
        var (lease, fake) = await fixture.ConnectAsync();
        using var bundle = lease.StartCopyBundle();
        var result = await fake.CompleteAsync(bundle, await fake.NextInstructionIdAsync(), new() { RequiresFinalization = true });
        lease.Dispose();
        fixture.Time.Advance(TimeSpan.FromHours(1));
        Assert.True(lease.IsAlive);

        result.Abandon!();
        fixture.Time.Advance(TimeSpan.FromSeconds(1));

        Assert.False(lease.IsAlive);
        Assert.Null(await fake.Control.TryNextAsync());
    }

    [Fact]
    public async Task A_descriptor_that_is_long_unused_is_forgotten_and_comes_back_under_the_same_id()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var (lease, fake) = await fixture.ConnectAsync();
        var id = await StartAndGetDescriptorIdAsync(lease, fake, "old");

        fixture.Time.Advance(TimeSpan.FromHours(2));
        await StartAndGetDescriptorIdAsync(lease, fake, "new");

        await Assert.ThrowsAsync<RpcException>(() => fake.GetDescriptorAsync(id));
        Assert.Equal(id, await StartAndGetDescriptorIdAsync(lease, fake, "old"));
        Assert.Equal(id, (await fake.GetDescriptorAsync(id)).Id);
    }

    private static BundleDescriptor DescriptorWithId(string id)
    {
        var descriptor = CopyDescriptor();
        descriptor.ProcessBundle.Id = id;
        return descriptor;
    }

    private static async Task<string> StartAndGetDescriptorIdAsync(IHarnessLease lease, FakeHarness fake, string plannedId)
    {
        lease.StartBundle(DescriptorWithId(plannedId), [], new RecordingHandler(), default);
        var instruction = await fake.Control.NextAsync();
        return instruction.ProcessBundle.ProcessBundleDescriptorId;
    }
}
