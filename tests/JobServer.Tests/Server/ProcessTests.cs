using System.Text.Json;
using Grpc.Core;
using Grpc.Net.Client;
using JobServer.History;
using JobServer.Protocol.Expansion;
using JobServer.Testing;
using JobServer.Testing.Sdk;
using static JobServer.Tests.Server.TestServer;

namespace JobServer.Tests.Server;

/// <summary>The executable itself: its exit status, its output and its child processes.</summary>
public sealed class ProcessTests : IDisposable
{
    private const string JobAddressPattern = @"Job API listening on (\S+)";

    private readonly TempFolder _folder = new();

    private string[] BaseFlags =>
        ["--job-port=0", "--artifact-port=0", "--expansion-port=0", "--ui-port=0", $"--data-dir={_folder["data"]}"];

    [Theory]
    [InlineData("--job-prot=1", 2, "There is no flag --job-prot. Did you mean --job-port?")]
    [InlineData("--slots", 2, "--slots")]
    [InlineData("--tls-key=nowhere.pem", 2, "--tls-key takes a file that exists, not 'nowhere.pem'.")]
    [InlineData("--help", 0, "--spark-master-url <URL>")]
    public async Task A_bad_command_line_has_its_own_exit_status_and_no_stack_trace(string argument, int status, string text)
    {
        using var server = new TestProcess(ServerProcess.Executable, [.. BaseFlags, argument]);

        Assert.Equal(status, await server.WaitAsync());
        Assert.Contains(text, server.Output);
        Assert.DoesNotContain("   at ", server.Output);
    }

    [Fact]
    public async Task A_second_process_on_the_same_folder_exits_and_names_the_first()
    {
        await using var first = await ServerProcess.StartAsync($"--data-dir={_folder["data"]}");

        using var second = new TestProcess(ServerProcess.Executable, BaseFlags);

        Assert.Equal(1, await second.WaitAsync());
        Assert.Contains($"another server (process {first.Child.Process.Id}) is using it", second.Output);
    }

    [Fact]
    public async Task The_JSON_log_has_one_event_on_each_line_with_the_job_id()
    {
        using var server = new TestProcess(ServerProcess.Executable, [.. BaseFlags, "--log-format=JSON"]);
        await using var client = await JobClient.ConnectAsync(await server.WaitForAsync("Job API listening on ([^\"]+)"));
        var pipeline = new ScriptedPipeline();
        pipeline.Create(1L).ParDo("Fail", Library.Fail<long>("two\n\"lines\""));

        var job = await client.SubmitAsync(pipeline);
        await job.FailsAsync();
        server.Signal("TERM");
        Assert.Equal(0, await server.WaitAsync());

        var events = server.Output.Split('\n').Select(line => JsonDocument.Parse(line).RootElement).ToList();
        var lastOfJob = events.Last(logEvent => logEvent.TryGetProperty("JobId", out var id) && id.GetString() == job.Id);
        Assert.StartsWith($"[{job.Id}] FAILED: ", lastOfJob.GetProperty("@m").GetString());
        Assert.Contains("two\n\"lines\"", lastOfJob.GetProperty("Reason").GetString());
    }

    [Fact]
    public async Task A_job_cannot_forge_a_line_of_the_text_log_or_read_the_UI_token()
    {
        using var server = new TestProcess(
            ServerProcess.Executable, [.. BaseFlags, "--log-level=debug"], new() { ["BEAM_JOB_SERVER_UI_TOKEN"] = "hush-token" });
        await using var client = await JobClient.ConnectAsync(await server.WaitForAsync(JobAddressPattern));
        var pipeline = new ScriptedPipeline(Environments.Process());
        var token = pipeline.Create("BEAM_JOB_SERVER_UI_TOKEN")
            .ParDo("Log", Library.Log<string>("one\n2026 ERROR \u001b[31mforged"))
            .ParDo("Read", Library.ReadVariable())
            .Collect();

        await client.RunAsync(pipeline);

        Assert.Equal([""], token.Values);
        await server.WaitForAsync(@"one\n    2026 ERROR \[31mforged");
        Assert.DoesNotContain("hush-token", server.Output);
    }

    [Fact]
    public async Task With_no_jar_the_expansion_port_explains_how_to_get_one()
    {
        await using var server = await StartAsync();
        var expansion = new ExpansionService.ExpansionServiceClient(server.Dial(server.Host.Ports.Expansion!.Address));

        var response = await expansion.ExpandAsync(new());

        Assert.Contains("--expansion-jar=FILE", response.Error);
    }

    [Theory]
    [InlineData("TERM", 0)]
    [InlineData("KILL", 137)]
    public async Task The_expansion_jar_starts_at_the_first_call_again_after_a_failure_and_ends_with_the_server(string signal, int status)
    {
        await InstallFakeJavaAsync();
        var jar = _folder["io.jar"];
        File.WriteAllText(jar, "");
        using var server = new TestProcess(
            ServerProcess.Executable,
            [.. BaseFlags, $"--expansion-jar={jar}"],
            new() { ["JAVA_HOME"] = _folder.Path, ["INNER"] = ServerProcess.Executable });
        var address = await server.WaitForAsync(@"Expansion service listening on (\S+)");
        using var channel = GrpcChannel.ForAddress($"http://{address}", WithoutProxy());
        var expansion = new ExpansionService.ExpansionServiceClient(channel);

        // The jar is empty, so the first start fails.
        var failure = await RefusedAsync(StatusCode.FailedPrecondition, () => expansion.ExpandAsync(new(), WithDeadline).ResponseAsync);
        Assert.Contains("exited with status 3.\nIts last output:\n  Invalid or corrupt jarfile", failure);

        // The second start succeeds. A large request, its response and an error status all pass through the proxy.
        File.WriteAllText(jar, "mended");
        var response = await expansion.ExpandAsync(new() { Namespace = new string('n', 1 << 20) }, WithDeadline);
        Assert.Contains("has no Java expansion service", response.Error);
        var refusal = await RefusedAsync(
            StatusCode.FailedPrecondition, () => expansion.DiscoverSchemaTransformAsync(new(), WithDeadline).ResponseAsync);
        Assert.Contains("has no Java expansion service", refusal);

        // The inner server holds its data folder for as long as it lives.
        var innerFolder = Path.Combine(_folder.Path, "inner");
        Assert.True(DataFolder.IsInUse(innerFolder));
        server.Signal(signal);
        Assert.Equal(status, await server.WaitAsync());
        await Eventually.TrueAsync(() => !DataFolder.IsInUse(innerFolder));
    }

    [SkippableFact]
    public async Task On_a_full_disk_staging_fails_clearly_and_the_next_job_runs()
    {
        // The script mounts a small disk on the folder $0, in a mount namespace of its own, and runs its other arguments there.
        const string Script =
            """exec unshare --map-root-user --mount sh -c 'mount -t tmpfs -o size=4m none "$0" && exec "$@"' "$0" "$@" """;
        string[] onSmallDisk = ["-c", Script, _folder.Path];
        using (var probe = new TestProcess("sh", [.. onSmallDisk, "true"]))
        {
            Skip.If(await probe.WaitAsync() != 0, "This machine does not let a test mount a small disk.");
        }

        using var server = new TestProcess("sh", [.. onSmallDisk, ServerProcess.Executable, .. BaseFlags]);
        await using var client = await JobClient.ConnectAsync(await server.WaitForAsync(JobAddressPattern));
        var prepared = await client.PrepareAsync(new ScriptedPipeline { Artifacts = { ["big"] = [] } });
        var tooBig = StagingClient.With("big", new string('x', 6 << 20));
        var refusal = await RefusedAsync(StatusCode.ResourceExhausted, () => tooBig.StageAsync(prepared));
        Assert.Matches(@"cannot store an artifact in .* \(--artifacts-dir\): No space left on device", refusal);

        var next = new ScriptedPipeline { Artifacts = { ["small"] = new byte[1 << 20] } };
        var output = next.Create("fits").Collect();
        await client.RunAsync(next);
        Assert.Equal(["fits"], output.Values);
    }

    public void Dispose() => _folder.Dispose();

    /// <summary>
    /// Makes the test's folder a JAVA_HOME. Its "java" fails on an empty jar. On any other, it runs a second job server with no jar,
    /// whose answers on the expansion port show that a call got through.
    /// </summary>
    private async Task InstallFakeJavaAsync()
    {
        var java = Path.Combine(Directory.CreateDirectory(_folder["bin"]).FullName, "java");
        File.WriteAllText(java, """
            #!/bin/sh
            if [ "$1" != -jar ] || [ ! -s "$2" ]; then echo "Invalid or corrupt jarfile $2" >&2; exit 3; fi
            exec "$INNER" --job-port=0 --artifact-port=0 --ui-port=-1 --data-dir="$JAVA_HOME/inner" --expansion-port="$3"
            """);
        using var chmod = new TestProcess("chmod", ["+x", java]);
        await chmod.WaitAsync();
    }
}
