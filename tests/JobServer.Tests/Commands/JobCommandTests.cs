using System.Net;
using System.Net.Sockets;
using System.Security.Cryptography;
using System.Security.Cryptography.X509Certificates;
using System.Text.Json.Nodes;
using JobServer.Commands;
using JobServer.Protocol;
using JobServer.Testing;
using JobServer.Tests.Server;
using JobServer.Tests.Web;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;

namespace JobServer.Tests.Commands;

/// <summary>The commands that show and stop jobs, run against a server in this process.</summary>
public sealed class JobCommandTests
{
    // On a terminal this would clear the screen, reverse the text and ring the bell.
    private const string ControlText = "a\e[2J\u009b\r\u202e\ab";

    [Fact]
    public async Task Status_says_that_a_running_stream_is_retrying()
    {
        await using var server = await TestServer.StartAsync();
        var (_, run) = await server.StartJobAsync();
        run.Stages = new JobProgress { Retries = 7, RetriesInARow = 3 };

        Assert.Matches("Retrying +3 in a row", await RunAsync(server, 0, "status"));
    }

    [Fact]
    public async Task Jobs_status_and_logs_print_tables_or_json_and_no_control_characters()
    {
        await using var server = await TestServer.StartAsync();
        var id = await server.SubmitAsync(name: ControlText);
        var run = await server.Coordinators.RunOf(id);
        run.Stages = Stages(done: 1, count: 1, name: ControlText);
        run.Log(Severity.Warn, $"{ControlText}\nsecond");
        run.Fail(ControlText, "t");
        await server.EndOfAsync(id);

        string[] commands = ["jobs", "status", "logs"];
        var plain = await Task.WhenAll(commands.Select(command => RunAsync(server, 0, command)));
        var json = await Task.WhenAll(commands.Select(command => RunAsync(server, 0, command, "--json")));
        Assert.Matches($"^ID +STATE .*\n{id} +FAILED ", plain[0]);
        Assert.Matches(@"\n0 +STOPPED +1/4 .* a\[2Jb\n\nError in Read:\n    a\[2Jb\n$", plain[1]);
        Assert.Contains("WARNING a[2Jb\n    second\n", plain[2]);
        Assert.All(plain.Concat(json), text => Assert.DoesNotMatch(@"[\p{Cc}\u202e-[\n]]", text));

        // JSON escapes the characters, and so keeps them.
        Assert.Equal([id], JsonNode.Parse(json[0])!["jobs"].FieldOfEach("id"));
        Assert.Equal(ControlText, $"{JsonNode.Parse(json[1])!["job"]!["error"]!["message"]}");
        Assert.Contains($"{ControlText}\nsecond", JsonLines(json[2]).Select(line => $"{line["text"]}"));
    }

    [Fact]
    public async Task Logs_are_paged_filtered_and_followed_to_the_end()
    {
        await using var server = await TestServer.StartAsync();
        var (id, run) = await server.StartJobAsync();

        // These are several pages, and the ampersand must be escaped in a query.
        for (var n = 0; n < 2500; n++)
        {
            run.Log(n == 7 ? Severity.Error : Severity.Warn, $"a&b {n}");
        }

        var found = await RunAsync(server, 0, "logs", id, "--search", "A&B");
        Assert.Equal(2500, found.Count('\n'));
        Assert.Matches("^[^\n]* a&b 7\n$", await RunAsync(server, 0, "logs", "--level", "error"));

        using var follow = new Cli(["logs", "-f", "-n", "1", "--server", server.Url()]);
        await Eventually.TrueAsync(() => follow.Output.Contains("a&b 2499"));
        run.Log(Severity.Warn, "last words");
        run.End();
        Assert.Matches("^.*a&b 2499\n.*last words\n.*DONE.*\n$", await follow.EndsAsync());
    }

    [Fact]
    public async Task Cancel_and_drain_never_guess_among_live_jobs()
    {
        await using var server = await TestServer.StartAsync();
        var (first, firstRun) = await server.StartJobAsync(Requests.Unbounded());
        var (second, secondRun) = await server.StartJobAsync(Requests.Unbounded());

        Assert.Contains("could be any of 2 jobs", await RunAsync(server, 1, "cancel", "job"));
        Assert.Contains("Give a job", await RunAsync(server, 1, "cancel", ""));
        Assert.Contains("no job nope", await RunAsync(server, 1, "cancel", "nope"));

        var startOfId = first[..^1];
        Assert.Equal($"{first} is CANCELLED.\n", await RunAsync(server, 0, "cancel", startOfId, "--wait"));

        // Only one live job has the name now.
        var drained = JsonNode.Parse(await RunAsync(server, 0, "drain", "job", "--json"))!;
        Assert.Equal("DRAINING", $"{drained["state"]}");
        Assert.True(secondRun.Draining);
        Assert.False(firstRun.Draining);

        secondRun.Fail("No room");
        Assert.Contains("No room", await RunAsync(server, 1, "drain", second, "--wait"));
    }

    [Fact]
    public async Task Watch_draws_bars_on_a_terminal_and_lines_elsewhere_and_ends_as_the_job_does()
    {
        await using var server = await TestServer.StartAsync();
        var (_, run) = await server.StartJobAsync();
        run.Stages = Stages(done: 1, count: 30, name: new string('x', 200));
        string[] watch = ["watch", "--server", server.Url()];
        using var plain = new Cli(watch);
        using var json = new Cli([.. watch, "--json"]);
        using var screen = new Cli(watch, screen: (Columns: 60, Rows: 10));

        // The screen has been drawn twice once the cursor has gone back up over a frame's nine lines.
        await Eventually.TrueAsync(() => plain.Output.Length > 0 && json.Output.Length > 0 && screen.Output.Contains("\e[9F"));
        run.Fail("No room");

        Assert.Matches(@"^\S+ RUNNING  stages 0/30  tasks 30/120\n\S+ FAILED .*\n\nError:\n    No room\n$", await plain.EndsAsync(1));
        var details = JsonLines(await json.EndsAsync(1));
        Assert.Equal(["RUNNING", "FAILED"], details.Select(detail => $"{detail["job"]!["state"]}"));

        // Each frame ends by erasing the rest of the screen, and each of its lines by erasing the rest of the line.
        var frames = (await screen.EndsAsync(1)).Split("\e[J");
        var frame = frames[0].Split("\e[K\n");
        Assert.StartsWith("█████░░░░░░░░░░░░░░░  1/4  running  xxx", frame[1]);
        Assert.Equal("and 23 more stages", frame[8]);
        Assert.All(frame, line => Assert.InRange(line.Length, 0, 59));
        Assert.Contains("DONE", await RunAsync(server, 0, "watch", await server.FinishJobAsync()));
    }

    [Fact]
    public async Task The_server_and_its_token_come_from_the_environment()
    {
        await using var server = await TestServer.StartAsync("--ui-token=open-sesame");
        var environment = new Dictionary<string, string> { [ConnectionOptions.UrlVariable] = server.Url() };

        Assert.Contains("demands a token. Set BEAM_JOB_SERVER_UI_TOKEN", await Cli.RunAsync(1, ["jobs"], environment));
        Assert.Contains("refused the token", await Cli.RunAsync(1, ["jobs", "--ui-token", "wrong"], environment));
        Assert.Equal("ok\n", await Cli.RunAsync(0, ["health"], environment));
        environment["BEAM_JOB_SERVER_UI_TOKEN"] = "open-sesame";
        Assert.StartsWith("ID ", await Cli.RunAsync(0, ["jobs"], environment));
    }

    [Theory]
    [InlineData(false, false)]
    [InlineData(true, false)]
    [InlineData(false, true)]
    [InlineData(true, true)]
    public async Task Health_asks_the_server_that_the_environment_describes(bool uiOff, bool tls)
    {
        using var folder = new TempFolder();
        await File.WriteAllTextAsync(folder["tls.pem"], SelfSignedPem());
        var certificatePath = tls ? folder["tls.pem"] : "";
        var uiPort = uiOff ? -1 : 0;
        await using var server = await TestServer.StartAsync($"--ui-port={uiPort}", $"--tls-cert={certificatePath}");
        var environment = new Dictionary<string, string>
        {
            ["BEAM_JOB_SERVER_JOB_HOST"] = "127.0.0.1",
            ["BEAM_JOB_SERVER_JOB_PORT"] = $"{server.Host.Ports.Job.Port}",
            ["BEAM_JOB_SERVER_UI_PORT"] = $"{server.Host.Ports.Ui?.Port ?? -1}",
            ["BEAM_JOB_SERVER_TLS_CERT"] = certificatePath,
        };

        Assert.Equal("ok\n", await Cli.RunAsync(0, ["health"], environment));
        if (!tls)
        {
            // A job that does not end keeps the server in the midst of stopping.
            var (_, run) = await server.StartJobAsync();
            run.IgnoresStopRequests = true;
            var stopped = server.Host.StopAsync(CancellationToken.None);
            Assert.Contains(uiOff ? "not serving" : "stopping", await Cli.RunAsync(1, ["health"], environment));
            run.End();
            await stopped;
        }
        else if (!uiOff)
        {
            // A server that is named by its URL gets no trust from the environment.
            Assert.Contains("--ca-cert", await Cli.RunAsync(1, ["health", "--server", server.Url().Replace("http:", "https:")]));
        }
    }

    [Fact]
    public async Task Mistakes_are_explained()
    {
        await using var server = await TestServer.StartAsync();

        // The port is bound and not listening, so a connection to it is refused.
        using var closedPort = new Socket(AddressFamily.InterNetwork, SocketType.Stream, ProtocolType.Tcp);
        closedPort.Bind(new IPEndPoint(IPAddress.Loopback, 0));

        Assert.Contains("Cannot reach a job server", await Cli.RunAsync(1, ["health", "--server", $"{closedPort.LocalEndPoint}"]));
        Assert.Contains("not the job port", await Cli.RunAsync(1, ["jobs", "--server", server.Host.Ports.Job.Address]));
        Assert.Contains("has no jobs", await RunAsync(server, 1, "status"));
        Assert.Contains("--server takes", await Cli.RunAsync(2, ["jobs", "--server", "file:///tmp"]));
        Assert.Contains("after the command", await RunAsync(server, 2, "--ui-port=0", "jobs"));
        Assert.Contains("--jsno", await RunAsync(server, 2, "status", "--jsno"));
        Assert.Contains("--jsno", await RunAsync(server, 2, "jobs", "--jsno"));
        Assert.Contains("--tail takes", await RunAsync(server, 2, "logs", "--tail", "-1"));
        Assert.Contains("cancel", await RunAsync(server, 2, "cancel"));
    }

    private static Task<string> RunAsync(TestServer server, int expectedStatus, params string[] args) =>
        Cli.RunAsync(expectedStatus, [.. args, "--server", server.Url()]);

    private static IEnumerable<JsonNode> JsonLines(string output) => output.TrimEnd().Split('\n').Select(line => JsonNode.Parse(line)!);

    /// <summary>A certificate and its key. It is not made out to the address that the tests dial.</summary>
    private static string SelfSignedPem()
    {
        using var key = ECDsa.Create(ECCurve.NamedCurves.nistP256);
        var request = new CertificateRequest("CN=beam.test", key, HashAlgorithmName.SHA256);
        var now = DateTimeOffset.UtcNow;
        using var certificate = request.CreateSelfSigned(now.AddDays(-1), now.AddDays(1));
        return $"{certificate.ExportCertificatePem()}\n{key.ExportPkcs8PrivateKeyPem()}";
    }

    /// <summary>Running stages of four tasks each.</summary>
    private static JobProgress Stages(int done, int count, string name)
    {
        var progress = new JobProgress();
        for (var id = 0; id < count; id++)
        {
            progress.Stages.Add(new StageProgress
            {
                Id = id,
                Name = name,
                State = StageProgress.Types.State.Running,
                Tasks = 4,
                TasksDone = done,
            });
        }

        return progress;
    }
}
