namespace JobServer.Harness.Tests;

/// <summary>The boot programs of one pool share a folder, so jobs take turns to get their provision info.</summary>
public class WorkerPoolTurnsTests
{
    private const string Waiting = "waits while the harness of another job starts";

    [Fact]
    public async Task A_second_job_is_provisioned_once_the_first_has_connected()
    {
        await using var first = await FnApiFixture.StartAsync();
        await using var second = await InTheSamePoolAsync(first);
        var (starting, waiting) = await ProvisionBothAsync(first, second);

        await second.AdvanceUntilAsync(() => second.HasLogged(Waiting), stepSeconds: 5);
        Assert.False(waiting.IsCompleted);

        _ = starting.Control;
        await waiting.WaitAsync(Eventually.Deadline);
    }

    [Fact]
    public async Task A_job_that_ends_gives_up_its_turn()
    {
        await using var first = await FnApiFixture.StartAsync();
        await using var second = await InTheSamePoolAsync(first);
        var (_, waiting) = await ProvisionBothAsync(first, second);

        await first.Pool.DisposeAsync();

        await waiting.WaitAsync(Eventually.Deadline);
        Assert.Empty(second.Logs);
    }

    [Fact]
    public async Task A_harness_that_never_connects_is_overtaken_and_both_jobs_are_warned()
    {
        await using var first = await FnApiFixture.StartAsync();
        await using var second = await InTheSamePoolAsync(first);
        var (_, waiting) = await ProvisionBothAsync(first, second);

        await second.AdvanceUntilAsync(() => second.HasLogged("a pool each"), stepSeconds: 30);

        await waiting.WaitAsync(Eventually.Deadline);
        Assert.Contains(first.Logs, line => line.Severity == Severity.Warn && line.Text.Contains("a pool each"));
    }

    [Fact]
    public async Task Jobs_in_different_pools_do_not_wait_for_each_other()
    {
        await using var first = await FnApiFixture.StartAsync();
        await using var second = await first.AnotherJobAsync();
        _ = first.LeaseAsync();
        await (await first.NextHarnessAsync()).ProvisionAsync();
        _ = second.LeaseAsync();

        var info = await (await second.NextHarnessAsync()).ProvisionAsync().WaitAsync(Eventually.Deadline);

        Assert.Equal(first.Server.Address, info.ControlEndpoint.Url);
    }

    private static async Task<FnApiFixture> InTheSamePoolAsync(FnApiFixture first)
    {
        var second = await first.AnotherJobAsync();
        second.Environment = first.Environment.Clone();
        second.Job.Harness.ConnectTimeoutMillis = (long)TimeSpan.FromDays(1).TotalMilliseconds;
        return second;
    }

    private static async Task<(FakeHarness Starting, Task Waiting)> ProvisionBothAsync(FnApiFixture first, FnApiFixture second)
    {
        _ = first.LeaseAsync();
        var starting = await first.NextHarnessAsync();
        await starting.ProvisionAsync();
        _ = second.LeaseAsync();
        return (starting, (await first.NextHarnessAsync()).ProvisionAsync());
    }
}
