namespace JobServer.Harness.Tests;

/// <summary>What happens when a harness fails to start, in a fake worker pool.</summary>
public class StartFailureTests
{
    [Fact]
    public async Task A_lease_waits_for_a_harness_that_was_started_with_the_one_that_failed()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        fixture.Job.Harness.Parallelism = 2;
        fixture.Job.Plan.Stages.Add(new Stage { Splittable = new(), BundleDescriptor = new() { EnvironmentId = "env" } });
        string? refused = null;
        fixture.WorkerPool.OnStart = start =>
            Interlocked.CompareExchange(ref refused, start.WorkerId, null) is null ? Refuse(start) : Accept(start);

        var lease = fixture.LeaseAsync();
        FakeHarness[] fakes = [await fixture.NextHarnessAsync(), await fixture.NextHarnessAsync()];
        await Eventually.TrueAsync(() => Warnings(fixture) == 1);
        _ = fakes.Single(fake => fake.Start.WorkerId != refused).Control;

        Assert.True((await lease).IsAlive);
        Assert.Equal(2, fixture.WorkerPool.Started.Count);
    }

    [Fact]
    public async Task While_a_launcher_keeps_failing_leases_share_a_live_harness_and_starts_back_off()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        fixture.Job.Harness.Parallelism = 4;
        await fixture.ConnectAsync();
        fixture.WorkerPool.OnStart = Refuse;

        foreach (var (failures, backOffMillis) in new[] { (1, 250), (2, 500), (3, 1000) })
        {
            await fixture.LeaseAsync();
            await Eventually.TrueAsync(() => Warnings(fixture) == failures);
            fixture.Time.Advance(TimeSpan.FromMilliseconds(backOffMillis - 1));
            for (var i = 0; i < 20; i++)
            {
                await fixture.LeaseAsync();
            }

            Assert.Equal(1 + failures, fixture.WorkerPool.Started.Count);
            fixture.Time.Advance(TimeSpan.FromMilliseconds(1));
        }
    }

    [Fact]
    public async Task A_lease_shares_a_live_harness_once_the_start_of_another_is_overdue()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        fixture.Job.Harness.Parallelism = 2;
        var (_, fake) = await fixture.ConnectAsync();
        fixture.Job.Harness.ConnectTimeoutMillis = int.MaxValue;

        var lease = fixture.LeaseAsync();
        await fixture.NextHarnessAsync();
        await fixture.AdvanceUntilAsync(() => lease.IsCompleted, stepSeconds: 1);

        using var bundle = (await lease).StartCopyBundle();
        Assert.NotNull((await fake.Control.NextAsync()).ProcessBundle);
    }

    [Fact]
    public async Task The_replacement_of_a_dead_harness_is_started_until_it_connects()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var (first, fake) = await fixture.ConnectAsync();
        fixture.WorkerPool.OnStart = Refuse;
        fake.Dispose();
        await Eventually.TrueAsync(() => !first.IsAlive);

        var lease = fixture.LeaseAsync();
        await fixture.NextHarnessAsync();
        await Eventually.TrueAsync(() => Warnings(fixture) == 1);
        fixture.WorkerPool.OnStart = Accept;
        await fixture.AdvanceUntilAsync(() => fixture.WorkerPool.Started.Count == 3, stepSeconds: 0.1);
        _ = (await fixture.NextHarnessAsync()).Control;

        Assert.True((await lease).IsAlive);
    }

    [Fact]
    public async Task An_environment_that_has_never_worked_is_fatal_after_three_starts_with_no_wait()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        fixture.WorkerPool.OnStart = Refuse;

        Assert.Contains("no room", await AssertFailsAsync(Kind.Fatal, fixture.LeaseAsync()));

        Assert.Equal(3, fixture.WorkerPool.Started.Count);
    }

    [Theory]
    [InlineData(false, Kind.Lost)]
    [InlineData(true, Kind.Fatal)]
    public async Task An_environment_that_has_worked_on_another_worker_is_only_lost_unless_it_is_the_client(bool isLoopback, Kind kind)
    {
        await using var fixture = await FnApiFixture.StartAsync();
        fixture.Job.Harness.PoolIsInClient = isLoopback;
        fixture.History.AddConnectedElsewhere(["env"]);
        fixture.WorkerPool.OnStart = Refuse;

        var lease = fixture.LeaseAsync();
        await fixture.AdvanceUntilAsync(() => lease.IsCompleted, stepSeconds: 0.1);

        Assert.Contains("no room", await AssertFailsAsync(kind, lease));

        // The failure that ends a job is its error, and not a warning as well.
        var errors = kind == Kind.Fatal ? 1 : 0;
        await Eventually.TrueAsync(() => Warnings(fixture) == fixture.WorkerPool.Started.Count - errors);
    }

    [Fact]
    public async Task The_coordinator_is_told_when_a_harness_connects()
    {
        await using var fixture = await FnApiFixture.StartAsync();

        await fixture.ConnectAsync();

        Assert.Equal(["env"], fixture.ConnectedEnvironments);
    }

    private static Task<string> Refuse(StartWorkerRequest start) => Task.FromResult("no room");

    private static Task<string> Accept(StartWorkerRequest start) => Task.FromResult("");

    private static int Warnings(FnApiFixture fixture) => fixture.Logs.Count(line => line.Text.Contains("no room"));
}
