using System.Net;
using System.Net.Sockets;
using JobServer.Protocol.Pipelines;

namespace JobServer.Harness.Tests;

public class ExternalTests
{
    [Fact]
    public async Task All_slots_share_one_worker_which_gets_the_pools_parameters()
    {
        await using var rig = await Rig.StartAsync();
        var (_, fake) = await rig.ConnectAsync();
        Assert.Equal(long.MaxValue, (await rig.LeaseAsync()).MaxBundleBytes);
        Assert.Single(rig.Workers.Started);
        Assert.Equal("blue", fake.Start.Params["colour"]);
    }

    [Fact]
    public async Task With_parallelism_another_worker_starts_only_when_all_are_busy()
    {
        await using var rig = await Rig.StartAsync();
        rig.Job.Harness.Parallelism = 2;
        (await rig.ConnectAsync()).Loan.Dispose();
        await rig.LeaseAsync();
        Assert.Single(rig.Workers.Started);
        await rig.ConnectAsync();
        await rig.LeaseAsync();
        Assert.Equal(2, rig.Workers.Started.Distinct().Count());
    }

    [Theory]
    [InlineData("env", 8, 2)]
    [InlineData("env", 1, 1)]
    [InlineData("another", 8, 1)]
    public async Task For_a_splittable_DoFn_the_first_lease_starts_a_harness_for_each_slot(string environment, int parallelism, int expected)
    {
        await using var rig = await Rig.StartAsync();
        rig.Job.Harness.Parallelism = parallelism;
        rig.Job.Plan.Stages.Add(new Stage { Splittable = new(), BundleDescriptor = new() { EnvironmentId = environment } });
        await rig.ConnectAsync();
        await Eventually.TrueAsync(() => rig.Workers.Started.Count == expected);

        // One that is still starting holds up neither the job's first task nor its end.
        await rig.Pool.DisposeAsync().AsTask().WaitAsync(Eventually.Deadline);
        Assert.Equal(expected, rig.Workers.Stopped.Distinct().Count());
    }

    [Fact]
    public async Task A_lease_takes_a_harness_that_comes_free_while_another_is_starting()
    {
        await using var rig = await Rig.StartAsync();
        rig.Job.Harness.Parallelism = 2;
        var (loan, fake) = await rig.ConnectAsync();
        var waiting = rig.LeaseAsync();
        await rig.NextHarnessAsync();
        loan.Dispose();
        using var bundle = (await waiting).StartBundle(Copy(), [], new Recorder(), default);
        Assert.NotNull((await fake.Control.NextAsync()).ProcessBundle);
    }

    [Fact]
    public async Task Each_environment_has_its_own_harness()
    {
        await using var rig = await Rig.StartAsync();
        rig.Job.Plan.Environments["other"] = new(rig.Environment);
        rig.Stage("only-in-env", [1]);
        var (first, second) = (await rig.ConnectAsync(), await rig.ConnectAsync("other"));
        Assert.Single((await first.Fake.ProvisionAsync()).Dependencies);
        Assert.Empty((await second.Fake.ProvisionAsync()).Dependencies);
    }

    [Fact]
    public async Task A_dead_harness_fails_its_bundles_as_lost_and_is_replaced()
    {
        await using var rig = await Rig.StartAsync();
        var (loan, fake) = await rig.ConnectAsync();
        var bundles = new[] { loan.StartBundle(Copy(), [], new Recorder(), default), loan.StartBundle(Copy(), [], new Recorder(), default) };
        fake.Dispose();
        foreach (var bundle in bundles)
        {
            Assert.Contains($"(worker pool at {rig.Workers.Address}) was lost", await FailsAsync(Kind.Lost, Blocking(bundle.Finish)));
        }

        await FailsAsync(Kind.Lost, Blocking(() => loan.StartBundle(Copy(), [], new Recorder(), default).Finish()));
        var (next, replacement, id) = await rig.BundleAsync();
        await replacement.CompleteAsync(next, id);
        await Eventually.TrueAsync(() => rig.Workers.Stopped.Contains(fake.Start.WorkerId));
    }

    [Fact]
    public async Task An_idle_harness_expires_unless_it_is_lent_or_has_a_bundle_to_finalize()
    {
        await using var rig = await Rig.StartAsync();
        rig.Job.Harness.IdleMillis = 1000;
        (await rig.ConnectAsync()).Loan.Dispose();
        rig.Time.Advance(TimeSpan.FromMilliseconds(1000));
        var (loan, fake) = await rig.ConnectAsync();
        loan.Dispose();
        rig.Time.Advance(TimeSpan.FromMilliseconds(999));
        loan = await rig.LeaseAsync();
        rig.Time.Advance(TimeSpan.FromHours(1));
        using var bundle = loan.StartBundle(Copy(), [], new Recorder(), default);
        var result = await fake.CompleteAsync(bundle, (await fake.Control.NextAsync()).InstructionId, new() { RequiresFinalization = true });
        loan.Dispose();
        rig.Time.Advance(TimeSpan.FromHours(1));

        var finalizing = result.Finalize!(default);
        await fake.Control.SendAsync(new() { InstructionId = (await fake.Control.NextAsync()).InstructionId, FinalizeBundle = new() });
        await finalizing;
        rig.Time.Advance(TimeSpan.FromSeconds(1));
        Assert.Null(await fake.Control.TryNextAsync());
    }

    [Fact]
    public async Task An_error_from_the_pool_is_fatal_for_every_waiter_and_holds_no_secret()
    {
        await using var rig = await Rig.StartAsync();
        rig.Workers.OnStart = start => Task.FromResult($"no room for {start.WorkerId}");
        foreach (var lease in new[] { rig.LeaseAsync(), rig.LeaseAsync() })
        {
            Assert.Matches($"{rig.Workers.Address}.*could not start.*no room for <worker id>", await FailsAsync(Kind.Fatal, lease));
        }
    }

    [Fact]
    public async Task A_pool_that_is_not_there_is_tried_for_a_while_and_then_named()
    {
        await using var rig = await Rig.StartAsync();
        using var deaf = ReservePort();
        rig.Environment = Scripted.External($"{deaf.LocalEndPoint}");
        rig.Job.Harness.ConnectTimeoutMillis = int.MaxValue;
        var began = rig.Time.GetUtcNow();
        var lease = rig.LeaseAsync();
        await rig.AdvanceUntilAsync(() => lease.IsCompleted, 0.5);
        Assert.Matches($"{deaf.LocalEndPoint}.*cannot be reached.*refused", await FailsAsync(Kind.Fatal, lease));
        Assert.True(rig.Time.GetUtcNow() - began > TimeSpan.FromSeconds(8));
    }

    [Theory]
    [InlineData("The pool has not answered StartWorker")]
    [InlineData("It was started, but has not called")]
    [InlineData("It got its provision info")]
    [InlineData("It fetched artifacts")]
    public async Task A_harness_that_never_connects_fails_at_the_deadline_with_its_step_and_address(string step)
    {
        await using var rig = await Rig.StartAsync();
        var artifact = rig.Stage("a", [1]);
        rig.Job.Harness.ConnectTimeoutMillis = 86_400_000;
        rig.Workers.OnStart = _ => step.Contains("StartWorker") ? new TaskCompletionSource<string>().Task : Task.FromResult("");
        var lease = rig.LeaseAsync();
        var fake = await rig.NextHarnessAsync();
        await (step.Contains("provision") ? fake.ProvisionAsync() : step.Contains("artifacts") ? fake.DownloadAsync(artifact) : Task.CompletedTask);
        await rig.AdvanceUntilAsync(() => rig.Logs.Any(line => line.Text.Contains("Still waiting") && line.Text.Contains(step)), 30);
        Assert.False(lease.IsCompleted);
        rig.Time.Advance(TimeSpan.FromDays(1));

        Assert.Matches($"within 86400 s \\(--harness-timeout\\). {step}.*{rig.Server.Address}", await FailsAsync(Kind.Fatal, lease));
        await Eventually.TrueAsync(() => rig.Workers.Stopped.Contains(fake.Start.WorkerId));
    }

    [Fact]
    public async Task Cancelling_a_lease_or_disposing_the_pool_ends_the_wait()
    {
        await using var rig = await Rig.StartAsync();
        using var cancel = new CancellationTokenSource();
        var (cancelled, other) = (rig.LeaseAsync(cancel: cancel.Token), rig.LeaseAsync());
        await rig.NextHarnessAsync();
        await cancel.CancelAsync();
        await Assert.ThrowsAnyAsync<OperationCanceledException>(() => cancelled);
        Assert.False(other.IsCompleted);
        await rig.Pool.DisposeAsync();
        await Assert.ThrowsAnyAsync<OperationCanceledException>(() => other);
    }

    [Fact]
    public async Task Disposal_ends_despite_a_stuck_bundle_a_full_stream_and_a_pool_that_does_not_answer()
    {
        await using var rig = await Rig.StartAsync();
        rig.Workers.OnStop = () => new TaskCompletionSource().Task;
        var (bundle, fake, _) = await rig.BundleAsync();
        var writing = Blocking(() => Enumerable.Range(0, 100).ToList().ForEach(_ => bundle.Write(new byte[1 << 20])));
        await fake.Data.NextAsync();
        await rig.Pool.DisposeAsync().AsTask().WaitAsync(Eventually.Deadline);
        await Assert.ThrowsAnyAsync<OperationCanceledException>(() => writing);
    }

    [Fact]
    public async Task Jobs_end_cleanly_whether_or_not_their_harness_hangs_up_at_that_moment()
    {
        await using var rig = await Rig.StartAsync();
        await Task.WhenAll(Enumerable.Range(0, 4).Select(async _ =>
        {
            for (var round = 0; round < 6; round++)
            {
                await using var job = await rig.AnotherJobAsync();
                var (bundle, fake, id) = await job.BundleAsync();
                await fake.State.SendAsync(new() { InstructionId = id, StateKey = Bag, Get = new() });
                await fake.State.NextAsync();
                await fake.CompleteAsync(bundle, id);
                await Task.WhenAll(round % 3 == 0 ? Task.CompletedTask : Task.Run(fake.Dispose), job.Pool.DisposeAsync().AsTask());
                Assert.Equal([fake.Start.WorkerId], job.Workers.Stopped);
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
        await using var rig = await Rig.StartAsync();
        rig.Job.Harness.DockerCommand = rig.Folder["no-docker"];
        rig.Environment = new() { Urn = urn, Payload = Text(payload) };
        Assert.Contains(words, await FailsAsync(Kind.Fatal, rig.LeaseAsync()));
        Assert.Contains("no environment 'absent'", await FailsAsync(Kind.Fatal, rig.LeaseAsync("absent")));
    }

    [Fact]
    public async Task Any_of_prefers_a_pool_and_provisions_that_alternatives_dependencies()
    {
        await using var rig = await Rig.StartAsync();
        var artifact = rig.Stage("mine", [1]);
        var process = Scripted.Process(rig.Folder["absent"]);
        process.Dependencies.Add(new ArtifactInformation { TypeUrn = "not mine" });
        rig.Environment = Scripted.AnyOf(new() { Urn = "unknown" }, process, Scripted.AnyOf(rig.Environment));
        Assert.Equal([artifact], (await (await rig.ConnectAsync()).Fake.ProvisionAsync()).Dependencies);
    }

    [Fact]
    public async Task The_first_free_port_of_the_range_is_taken_and_a_full_range_is_refused()
    {
        await using var first = await FnApiServer.StartAsync(new(), default);
        var port = IPEndPoint.Parse(first.Address).Port;
        Assert.Contains("--fn-api-ports", await FailsAsync(Kind.Fatal, FnApiServer.StartAsync(new() { FirstPort = port, LastPort = port }, default)));
        Assert.Contains("--fn-api-ports", await FailsAsync(Kind.Fatal, FnApiServer.StartAsync(new() { FirstPort = 9, LastPort = 8 }, default)));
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
        await using var rig = await Rig.StartAsync(settings: new() { AdvertisedHost = advertised }, variables: variable is null ? null : new() { [variable] = "1" });
        _ = rig.LeaseAsync();
        Assert.StartsWith(expected, (await rig.Workers.NextStartAsync()).ControlEndpoint.Url);
    }

    /// <summary>A port that is ours, where nothing listens.</summary>
    private static Socket ReservePort()
    {
        var socket = new Socket(AddressFamily.InterNetwork, SocketType.Stream, ProtocolType.Tcp);
        socket.Bind(new IPEndPoint(IPAddress.Loopback, 0));
        return socket;
    }
}
