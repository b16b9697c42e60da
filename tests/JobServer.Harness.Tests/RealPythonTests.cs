using Google.Protobuf.WellKnownTypes;

namespace JobServer.Harness.Tests;

/// <summary>Beam's own Python harness.</summary>
public class RealPythonTests
{
    [SkippableFact]
    public async Task A_loopback_harness_runs_bundles_survives_an_abandoned_one_and_ends_without_printing_anything()
    {
        // This runs a worker pool, waits for the threads of its one worker to come and go, and exits.
        const string Pool = """
            import sys, threading, time, grpc
            from concurrent.futures import ThreadPoolExecutor
            from apache_beam.portability.api import beam_fn_api_pb2_grpc as api
            from apache_beam.runners.worker.worker_pool_main import BeamFnExternalWorkerPoolServicer
            pool, server = BeamFnExternalWorkerPoolServicer(), grpc.server(ThreadPoolExecutor(2))
            api.add_BeamFnExternalWorkerPoolServicer_to_server(pool, server)
            port = server.add_insecure_port('127.0.0.1:0')
            server.start()
            print(f'pool at 127.0.0.1:{port}', file=sys.stderr, flush=True)
            def running(): return any(t.name.startswith(('run_worker', 'read_', 'forward_')) for t in threading.enumerate())
            while not running(): time.sleep(0.01)
            while running(): time.sleep(0.01)
            server.stop(1).wait()
            """;
        using var python = PythonSdk.Start("-c", Pool);
        await using var fixture = await FnApiFixture.StartAsync();
        var address = await python.WaitForAsync(@"pool at (\S+)");
        fixture.Environment = Scripted.External(address);
        fixture.Sdk = Sdk.Python;
        using (var harness = await fixture.LeaseAsync())
        {
            await AssertCopiesAsync(harness);
            using (var abandoned = harness.StartCopyBundle())
            {
                await RunBlocking(() => abandoned.Write(Windowed(new byte[500_000])));
            }

            await AssertCopiesAsync(harness, count: 300, size: 100_000);
        }

        await fixture.Pool.DisposeAsync();
        await fixture.Server.DisposeAsync();
        Assert.Equal(0, await python.WaitAsync());
        Assert.Equal("", python.Output.Split(address)[1].Trim());
    }

    [SkippableFact]
    public async Task A_subprocess_harness_runs_bundles_and_exits_by_itself()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        fixture.Job.Options = new Struct();
        fixture.Job.Options.Fields["beam:option:job_name:v1"] = Value.ForString("naïve \"job\"");
        fixture.Job.Options.Fields["beam:option:experiments:v1"] = Value.ForList();
        fixture.Environment = new()
        {
            Urn = "beam:env:harness_subprocess_python:v1",
            Payload = Text($"'{Tools.Python}' -m apache_beam.runners.worker.sdk_worker_main; echo $? > '{fixture.Folder["status"]}'"),
        };
        fixture.Sdk = Sdk.Python;
        await AssertCopiesAsync(await fixture.LeaseAsync());
        await fixture.Pool.DisposeAsync();

        Assert.Equal(["0"], await File.ReadAllLinesAsync(fixture.Folder["status"]));
        Assert.Contains(fixture.Logs, line => line.Text.Contains("naïve", StringComparison.Ordinal));
        Assert.DoesNotContain(fixture.Logs, line => line.Severity >= Severity.Error);
    }
}
