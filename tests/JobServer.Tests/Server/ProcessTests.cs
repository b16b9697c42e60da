using System.Text.Json;
using Grpc.Core;
using Grpc.Net.Client;
using JobServer.Protocol.Expansion;
using JobServer.Testing;
using JobServer.Testing.Sdk;
using static JobServer.Tests.Server.TestServer;

namespace JobServer.Tests.Server;

/// <summary>The executable itself: its exit status, output and children.</summary>
public sealed class ProcessTests : IDisposable
{
    private readonly TempFolder _folder = new();

    private string[] AnyPorts => ["--job-port=0", "--artifact-port=0", "--expansion-port=0", "--ui-port=0", $"--data-dir={_folder["data"]}"];

    [Theory]
    [InlineData("--job-prot=1", 2, "There is no flag --job-prot. Did you mean --job-port?")]
    [InlineData("--slots", 2, "--slots")]
    [InlineData("--tls-key=nowhere.pem", 2, "--tls-key takes a file that exists, not 'nowhere.pem'.")]
    [InlineData("--help", 0, "--spark-master-url <URL>")]
    public async Task The_exit_status_tells_a_bad_command_line(string argument, int status, string text)
    {
        using var child = new TestProcess(ServerProcess.Executable, [.. AnyPorts, argument]);
        Assert.Equal(status, await child.WaitAsync());
        Assert.Contains(text, child.Output);
        Assert.DoesNotContain("   at ", child.Output);
    }

    [Fact]
    public async Task A_second_process_on_the_same_folder_exits_and_names_the_first()
    {
        await using var first = await ServerProcess.StartAsync($"--data-dir={_folder["data"]}");
        using var second = new TestProcess(ServerProcess.Executable, AnyPorts);
        Assert.Equal(1, await second.WaitAsync());
        Assert.Contains($"another server (process {first.Child.Process.Id}) is using it", second.Output);
    }

    [Fact]
    public async Task The_JSON_log_has_one_event_on_each_line_with_the_job_id()
    {
        using var child = new TestProcess(ServerProcess.Executable, [.. AnyPorts, "--log-format=JSON"]);
        await using var client = await JobClient.ConnectAsync(await child.WaitForAsync("Job API listening on ([^\"]+)"));
        var pipeline = new ScriptedPipeline();
        pipeline.Create(1L).ParDo("Fail", Library.Fail<long>("two\n\"lines\""));
        var job = await client.SubmitAsync(pipeline);
        await job.FailsAsync();
        child.Signal("TERM");
        Assert.Equal(0, await child.WaitAsync());

        var events = child.Output.Split('\n').Select(line => JsonDocument.Parse(line).RootElement).ToList();
        var last = events.Last(each => each.TryGetProperty("JobId", out var id) && id.GetString() == job.Id);
        Assert.StartsWith($"[{job.Id}] FAILED: ", last.GetProperty("@m").GetString());
        Assert.Contains("two\n\"lines\"", last.GetProperty("Reason").GetString());
    }

    [Fact]
    public async Task A_job_cannot_forge_a_line_of_the_text_log_or_read_the_UI_token()
    {
        using var child = new TestProcess(ServerProcess.Executable, [.. AnyPorts, "--log-level=debug"], new() { ["BEAM_JOB_SERVER_UI_TOKEN"] = "hush-token" });
        await using var client = await JobClient.ConnectAsync(await child.WaitForAsync(@"Job API listening on (\S+)"));
        var pipeline = new ScriptedPipeline(Environments.Process());
        var token = pipeline.Create("BEAM_JOB_SERVER_UI_TOKEN").ParDo("Log", Library.Log<string>("one\n2026 ERROR \u001b[31mforged")).ParDo("Read", Library.ReadVariable()).Collect();
        await client.RunAsync(pipeline);
        Assert.Equal([""], token.Values);
        await child.WaitForAsync(@"one\n    2026 ERROR \[31mforged");
        Assert.DoesNotContain("hush-token", child.Output);
    }

    [Fact]
    public async Task With_no_jar_the_expansion_port_says_how_to_get_one()
    {
        await using var server = await StartAsync();
        var expansion = new ExpansionService.ExpansionServiceClient(server.Dial(server.Host.Listeners.Expansion!.Address));
        Assert.Contains("--expansion-jar=FILE", (await expansion.ExpandAsync(new())).Error);
    }

    [Theory]
    [InlineData("TERM", 0)]
    [InlineData("KILL", 137)]
    public async Task The_expansion_jar_starts_at_the_first_call_again_after_a_failure_and_ends_with_the_server(string signal, int status)
    {
        // In place of Java, a second server that has no jar: its answers show that calls and statuses pass through.
        var java = Path.Combine(Directory.CreateDirectory(_folder["bin"]).FullName, "java");
        File.WriteAllText(java, """
            #!/bin/sh
            if [ "$1" != -jar ] || [ ! -s "$2" ]; then echo "Invalid or corrupt jarfile $2" >&2; exit 3; fi
            exec "$INNER" --job-port=0 --artifact-port=0 --ui-port=-1 --data-dir="$JAVA_HOME/inner" --expansion-port="$3"
            """);
        using (var chmod = new TestProcess("chmod", ["+x", java]))
        {
            await chmod.WaitAsync();
        }

        File.WriteAllText(_folder["io.jar"], "");
        using var child = new TestProcess(ServerProcess.Executable, [.. AnyPorts, $"--expansion-jar={_folder["io.jar"]}"], new() { ["JAVA_HOME"] = _folder.Path, ["INNER"] = ServerProcess.Executable });
        using var channel = GrpcChannel.ForAddress("http://" + await child.WaitForAsync(@"Expansion service listening on (\S+)"), new() { HttpHandler = new SocketsHttpHandler { UseProxy = false } });
        var expansion = new ExpansionService.ExpansionServiceClient(channel);
        var failure = await RefusedAsync(StatusCode.FailedPrecondition, () => expansion.ExpandAsync(new(), InTime).ResponseAsync);
        Assert.Contains("exited with status 3.\nIts last output:\n  Invalid or corrupt jarfile", failure);

        File.WriteAllText(_folder["io.jar"], "mended");
        Assert.Contains("has no Java expansion service", (await expansion.ExpandAsync(new() { Namespace = new string('n', 1 << 20) }, InTime)).Error);
        Assert.Contains("has no Java expansion service", await RefusedAsync(StatusCode.FailedPrecondition, () => expansion.DiscoverSchemaTransformAsync(new(), InTime).ResponseAsync));

        var inner = Path.Combine(_folder.Path, "inner");
        Assert.True(History.DataFolder.IsInUse(inner));
        child.Signal(signal);
        Assert.Equal(status, await child.WaitAsync());
        await Eventually.TrueAsync(() => !History.DataFolder.IsInUse(inner));
    }

    [SkippableFact]
    public async Task On_a_full_disk_staging_fails_clearly_and_the_next_job_runs()
    {
        // The small disk exists only in the server's own mount namespace.
        string[] onSmallDisk = ["-c", """exec unshare --map-root-user --mount sh -c 'mount -t tmpfs -o size=4m none "$0" && exec "$@"' "$0" "$@" """, _folder.Path];
        using (var probe = new TestProcess("sh", [.. onSmallDisk, "true"]))
        {
            Skip.If(await probe.WaitAsync() != 0, "This machine does not let a test mount a small disk.");
        }

        using var child = new TestProcess("sh", [.. onSmallDisk, ServerProcess.Executable, .. AnyPorts]);
        await using var client = await JobClient.ConnectAsync(await child.WaitForAsync(@"Job API listening on (\S+)"));
        var prepared = await client.PrepareAsync(new ScriptedPipeline { Artifacts = { ["big"] = [] } });
        var refusal = await RefusedAsync(StatusCode.ResourceExhausted, () => new StagingClient { Files = { ["big"] = new string('x', 6 << 20) } }.StageAsync(prepared));
        Assert.Matches(@"cannot store an artifact in .* \(--artifacts-dir\): No space left on device", refusal);

        var next = new ScriptedPipeline { Artifacts = { ["small"] = new byte[1 << 20] } };
        var values = next.Create("fits").Collect();
        await client.RunAsync(next);
        Assert.Equal(["fits"], values.Values);
    }

    public void Dispose() => _folder.Dispose();
}
