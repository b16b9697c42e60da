using System.Net;
using System.Net.Sockets;
using JobServer.Protocol.Pipelines;

namespace JobServer.Harness.Tests;

/// <summary>When harnesses start, are shared and stop, in a fake worker pool.</summary>
public class ExternalLauncherTests
{
    [Fact]
    public async Task All_slots_share_one_worker_which_gets_the_pools_parameters()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var (_, fake) = await fixture.ConnectAsync();
        Assert.Equal(long.MaxValue, (await fixture.LeaseAsync()).MaxBundleBytes);
        Assert.Single(fixture.WorkerPool.Started);
        Assert.Equal("blue", fake.Start.Params["colour"]);
    }

    [Fact]
    public async Task With_parallelism_another_worker_starts_only_when_all_are_busy()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        fixture.Job.Harness.Parallelism = 2;
        (await fixture.ConnectAsync()).Lease.Dispose();
        await fixture.LeaseAsync();
        Assert.Single(fixture.WorkerPool.Started);
        await fixture.ConnectAsync();
        await fixture.LeaseAsync();
        Assert.Equal(2, fixture.WorkerPool.Started.Distinct().Count());
    }

    [Theory]
    [InlineData("env", 8, 2)]
    [InlineData("env", 1, 1)]
    [InlineData("another", 8, 1)]
    public async Task For_a_splittable_DoFn_the_first_lease_starts_a_harness_for_each_slot(
        string environment, int parallelism, int expected)
    {
        await using var fixture = await FnApiFixture.StartAsync();
        fixture.Job.Harness.Parallelism = parallelism;
        fixture.Job.Plan.Stages.Add(new Stage { Splittable = new(), BundleDescriptor = new() { EnvironmentId = environment } });
        await fixture.ConnectAsync();
        await Eventually.TrueAsync(() => fixture.WorkerPool.Started.Count == expected);

        // One that is still starting holds up neither the job's first task nor its end.
        await fixture.Pool.DisposeAsync().AsTask().WaitAsync(Eventually.Deadline);
        Assert.Equal(expected, fixture.WorkerPool.Stopped.Distinct().Count());
    }

    [Fact]
    public async Task A_lease_takes_a_harness_that_comes_free_while_another_is_starting()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        fixture.Job.Harness.Parallelism = 2;
        var (lease, fake) = await fixture.ConnectAsync();
        var waiting = fixture.LeaseAsync();
        await fixture.NextHarnessAsync();
        lease.Dispose();
        using var bundle = (await waiting).StartCopyBundle();
        Assert.NotNull((await fake.Control.NextAsync()).ProcessBundle);
    }

    [Fact]
    public async Task Each_environment_has_its_own_harness()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        fixture.Job.Plan.Environments["other"] = new(fixture.Environment);
        fixture.Stage("only-in-env", [1]);
        var (_, first) = await fixture.ConnectAsync();
        var (_, second) = await fixture.ConnectAsync("other");
        Assert.Single((await first.ProvisionAsync()).Dependencies);
        Assert.Empty((await second.ProvisionAsync()).Dependencies);
    }

    [Fact]
    public async Task A_dead_harness_fails_its_bundles_as_lost_and_is_replaced()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var (lease, fake) = await fixture.ConnectAsync();
        var bundles = new[] { lease.StartCopyBundle(), lease.StartCopyBundle() };
        fake.Dispose();
        foreach (var bundle in bundles)
        {
            var failure = await AssertFailsAsync(Kind.Lost, RunBlocking(bundle.Finish));
            Assert.Contains($"(worker pool at {fixture.WorkerPool.Address}) was lost", failure);
        }

        await AssertFailsAsync(Kind.Lost, RunBlocking(() => lease.StartCopyBundle().Finish()));
        var (next, replacement, id) = await fixture.StartBundleAsync();
        await replacement.CompleteAsync(next, id);
        await Eventually.TrueAsync(() => fixture.WorkerPool.Stopped.Contains(fake.Start.WorkerId));
    }

    [Fact]
    public async Task An_idle_harness_expires_unless_it_is_leased_or_has_a_bundle_to_finalize()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        fixture.Job.Harness.IdleMillis = 1000;
        (await fixture.ConnectAsync()).Lease.Dispose();
        fixture.Time.Advance(TimeSpan.FromMilliseconds(1000));
        var (lease, fake) = await fixture.ConnectAsync();
        lease.Dispose();
        fixture.Time.Advance(TimeSpan.FromMilliseconds(999));
        lease = await fixture.LeaseAsync();
        fixture.Time.Advance(TimeSpan.FromHours(1));
        using var bundle = lease.StartCopyBundle();
        var result = await fake.CompleteAsync(bundle, await fake.NextInstructionIdAsync(), new() { RequiresFinalization = true });
        lease.Dispose();
        fixture.Time.Advance(TimeSpan.FromHours(1));

        var finalizing = result.Finalize!(default);
        await fake.AnswerNextAsync(new() { FinalizeBundle = new() });
        await finalizing;
        fixture.Time.Advance(TimeSpan.FromSeconds(1));
        Assert.Null(await fake.Control.TryNextAsync());
    }

    [Fact]
    public async Task An_error_from_the_pool_is_fatal_for_every_waiter_and_holds_no_secret()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        fixture.WorkerPool.OnStart = start => Task.FromResult($"no room for {start.WorkerId}");
        foreach (var lease in new[] { fixture.LeaseAsync(), fixture.LeaseAsync() })
        {
            var failure = await AssertFailsAsync(Kind.Fatal, lease);
            Assert.Matches($"{fixture.WorkerPool.Address}.*could not start.*no room for <worker id>", failure);
        }
    }

    [Fact]
    public async Task A_pool_that_is_not_there_is_tried_for_a_while_and_then_named()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        using var closedPort = ReservePort();
        fixture.Environment = Scripted.External($"{closedPort.LocalEndPoint}");
        fixture.Job.Harness.ConnectTimeoutMillis = int.MaxValue;
        var began = fixture.Time.GetUtcNow();
        var lease = fixture.LeaseAsync();
        await fixture.AdvanceUntilAsync(() => lease.IsCompleted, stepSeconds: 0.5);
        Assert.Matches($"{closedPort.LocalEndPoint}.*cannot be reached.*refused", await AssertFailsAsync(Kind.Fatal, lease));
        Assert.True(fixture.Time.GetUtcNow() - began > TimeSpan.FromSeconds(8));
    }

    [Theory]
    [InlineData("The pool has not answered StartWorker")]
    [InlineData("It was started, but has not called")]
    [InlineData("It got its provision info")]
    [InlineData("It fetched artifacts")]
    public async Task A_harness_that_never_connects_fails_at_the_deadline_with_its_step_and_address(string step)
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var artifact = fixture.Stage("a", [1]);
        fixture.Job.Harness.ConnectTimeoutMillis = 86_400_000;
        if (step.Contains("StartWorker"))
        {
            fixture.WorkerPool.OnStart = _ => new TaskCompletionSource<string>().Task;
        }

        var lease = fixture.LeaseAsync();
        var fake = await fixture.NextHarnessAsync();
        if (step.Contains("provision"))
        {
            await fake.ProvisionAsync();
        }
        else if (step.Contains("artifacts"))
        {
            await fake.DownloadAsync(artifact);
        }

        await fixture.AdvanceUntilAsync(() => fixture.HasLogged("Still waiting", step), stepSeconds: 30);
        Assert.False(lease.IsCompleted);
        fixture.Time.Advance(TimeSpan.FromDays(1));

        var failure = await AssertFailsAsync(Kind.Fatal, lease);
        Assert.Matches($"within 86400 s \\(--harness-timeout\\). {step}.*{fixture.Server.Address}", failure);
        await Eventually.TrueAsync(() => fixture.WorkerPool.Stopped.Contains(fake.Start.WorkerId));
    }

    [Fact]
    public async Task Cancelling_a_lease_or_disposing_the_pool_ends_the_wait()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        using var cancel = new CancellationTokenSource();
        var cancelled = fixture.LeaseAsync(cancel: cancel.Token);
        var other = fixture.LeaseAsync();
        await fixture.NextHarnessAsync();
        await cancel.CancelAsync();
        await Assert.ThrowsAnyAsync<OperationCanceledException>(() => cancelled);
        Assert.False(other.IsCompleted);
        await fixture.Pool.DisposeAsync();
        await Assert.ThrowsAnyAsync<OperationCanceledException>(() => other);
    }

    [Fact]
    public async Task Disposal_ends_despite_a_stuck_bundle_a_full_stream_and_a_pool_that_does_not_answer()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        fixture.WorkerPool.OnStop = () => new TaskCompletionSource().Task;
        var (bundle, fake, _) = await fixture.StartBundleAsync();
        var writing = WriteBlocksAsync(bundle, count: 100, blockBytes: 1 << 20);
        await fake.Data.NextAsync();
        await fixture.Pool.DisposeAsync().AsTask().WaitAsync(Eventually.Deadline);
        await Assert.ThrowsAnyAsync<OperationCanceledException>(() => writing);
    }

    [Fact]
    public async Task Jobs_end_cleanly_whether_or_not_their_harness_hangs_up_at_the_same_time()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        await Task.WhenAll(Enumerable.Range(0, 4).Select(async _ =>
        {
            for (var round = 0; round < 6; round++)
            {
                await using var job = await fixture.AnotherJobAsync();
                var (bundle, fake, id) = await job.StartBundleAsync();
                await fake.State.SendAsync(new() { InstructionId = id, StateKey = BagKey, Get = new() });
                await fake.State.NextAsync();
                await fake.CompleteAsync(bundle, id);
                var hangsUp = round % 3 != 0;
                var hangingUp = hangsUp ? Task.Run(fake.Dispose) : Task.CompletedTask;
                await Task.WhenAll(hangingUp, job.Pool.DisposeAsync().AsTask());
                Assert.Equal([fake.Start.WorkerId], job.WorkerPool.Stopped);
            }
        }));
    }

    [Theory]
    [InlineData("beam:env:embedded_python:v1", "", "'beam:env:embedded_python:v1'")]
    [InlineData("beam:env:anyof:v1", "", "an empty any-of")]
    [InlineData("beam:env:external:v1", "", "is not a host and port")]
    [InlineData("beam:env:external:v1", "\n\u007f", "payload that cannot be read")]
    [InlineData("beam:env:process:v1", "", "has no command")]
    [InlineData("beam:env:docker:v1", "\n\f--privileged", "is not the name of a container image")]
    public async Task An_environment_that_makes_no_sense_is_refused(string urn, string payload, string words)
    {
        await using var fixture = await FnApiFixture.StartAsync();
        fixture.Job.Harness.DockerCommand = fixture.Folder["no-docker"];
        fixture.Environment = new() { Urn = urn, Payload = Text(payload) };
        Assert.Contains(words, await AssertFailsAsync(Kind.Fatal, fixture.LeaseAsync()));
        Assert.Contains("no environment 'absent'", await AssertFailsAsync(Kind.Fatal, fixture.LeaseAsync("absent")));
    }

    [Fact]
    public async Task Any_of_prefers_a_pool_and_provisions_that_alternatives_dependencies()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var artifact = fixture.Stage("mine", [1]);
        var process = Scripted.Process(fixture.Folder["absent"]);
        process.Dependencies.Add(new ArtifactInformation { TypeUrn = "not mine" });
        fixture.Environment = Scripted.AnyOf(new() { Urn = "unknown" }, process, Scripted.AnyOf(fixture.Environment));
        Assert.Equal([artifact], (await (await fixture.ConnectAsync()).Fake.ProvisionAsync()).Dependencies);
    }

    [Fact]
    public async Task The_first_free_port_of_the_range_is_taken_and_a_full_range_is_refused()
    {
        await using var first = await FnApiServer.StartAsync(new(), default);
        var port = IPEndPoint.Parse(first.Address).Port;
        var full = FnApiServer.StartAsync(new() { FirstPort = port, LastPort = port }, default);
        Assert.Contains("--fn-api-ports", await AssertFailsAsync(Kind.Fatal, full));
        var backwards = FnApiServer.StartAsync(new() { FirstPort = 9, LastPort = 8 }, default);
        Assert.Contains("--fn-api-ports", await AssertFailsAsync(Kind.Fatal, backwards));
        await using var second = await FnApiServer.StartAsync(new() { FirstPort = port, LastPort = port + 100 }, default);
        Assert.InRange(IPEndPoint.Parse(second.Address).Port, port + 1, port + 100);
        Assert.Equal(IPAddress.Loopback, IPEndPoint.Parse(second.Address).Address);
    }

    [Theory]
    [InlineData("worker.invalid", null, "worker.invalid:")]
    [InlineData("::1", null, "[::1]:")]
    [InlineData("", "BEAM_WORKER_POOL_IN_DOCKER_VM", "host.docker.internal:")]
    [InlineData("worker.invalid", "BEAM_WORKER_POOL_IN_DOCKER_VM", "worker.invalid:")]
    public async Task A_pool_is_told_the_advertised_host(string advertised, string? variable, string expected)
    {
        var variables = new Dictionary<string, string>();
        if (variable is not null)
        {
            variables[variable] = "1";
        }

        await using var fixture = await FnApiFixture.StartAsync(settings: new() { AdvertisedHost = advertised }, variables: variables);
        _ = fixture.LeaseAsync();
        Assert.StartsWith(expected, (await fixture.WorkerPool.NextStartAsync()).ControlEndpoint.Url);
    }

    /// <summary>A port that is ours, where nothing listens.</summary>
    private static Socket ReservePort()
    {
        var socket = new Socket(AddressFamily.InterNetwork, SocketType.Stream, ProtocolType.Tcp);
        socket.Bind(new IPEndPoint(IPAddress.Loopback, 0));
        return socket;
    }
}
