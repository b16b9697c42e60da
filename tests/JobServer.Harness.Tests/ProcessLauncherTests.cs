using System.Diagnostics;
using System.Text.Json;
using Google.Protobuf.WellKnownTypes;

namespace JobServer.Harness.Tests;

/// <summary>PROCESS and subprocess environments, with shell scripts around the scripted SDK as their commands.</summary>
public class ProcessLauncherTests
{
    /// <summary>Leaves an orphan, and an orphan in a process group of its own, as Python's boot program does.</summary>
    private const string LeaveOrphans = """
        (sleep 600 & echo $! >> pids)
        bash -c 'set -m; sleep 600 & echo $! >> pids'
        echo $$ >> pids
        """;

    [Fact]
    public async Task A_boot_program_gets_its_flags_and_variables_and_downloads_into_a_folder_that_goes_with_the_pool()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var script = fixture.WriteScript("a boot; program", """
            printf '%s\n' "$GREETING" "$@" > seen
            "$BOOT" "$@"
            echo $? > status
            """);
        fixture.Environment = Scripted.Process(script, new() { ["GREETING"] = "$(hello) world" });
        var content = RandomBytes(1, 3 << 20);
        fixture.Stage("library.jar", content);
        await AssertCopiesAsync(await fixture.LeaseAsync());

        var seen = await fixture.WaitForLinesAsync("seen");
        var endpointFlag = $"--provision_endpoint={fixture.Server.Address}";
        var folderFlag = $"--semi_persist_dir={Directory.GetDirectories(fixture.Scratch).Single()}";
        Assert.Equal(["$(hello) world", seen[1], endpointFlag, folderFlag], seen);
        Assert.Matches("^--id=[0-9a-f]{32}$", seen[1]);
        var downloaded = Directory.GetFiles(fixture.Scratch, "library.jar", SearchOption.AllDirectories).Single();
        Assert.True(Enumerable.SequenceEqual(content, await File.ReadAllBytesAsync(downloaded)));
        await fixture.Pool.DisposeAsync();
        Assert.Equal(["0"], await File.ReadAllLinesAsync(fixture.Folder["status"]));
        Assert.Empty(Directory.GetFileSystemEntries(fixture.Scratch));
    }

    [Fact]
    public async Task There_is_a_harness_for_each_slot_but_only_once_the_others_are_busy()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        fixture.UseBootScript("echo $$ >> pids; exec \"$BOOT\" \"$@\"");
        (await fixture.LeaseAsync()).Dispose();
        await AssertCopiesAsync(await fixture.LeaseAsync());
        Assert.Single(await fixture.WaitForLinesAsync("pids"));
        await AssertCopiesAsync(await fixture.LeaseAsync());
        await AssertCopiesAsync(await fixture.LeaseAsync());
        Assert.Equal(2, (await fixture.WaitForLinesAsync("pids")).Length);
    }

    [Fact]
    public async Task A_killed_harness_is_lost_with_its_status_and_last_output_and_is_replaced()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        fixture.UseBootScript("echo $$ > pid; echo \"last words of $1\" >&2; exec \"$BOOT\" \"$@\"");
        using var bundle = (await fixture.LeaseAsync()).StartCopyBundle();
        var pid = (await fixture.WaitForLinesAsync("pid"))[0];
        using (var harness = Process.GetProcessById(int.Parse(pid, provider: null)))
        {
            harness.Kill();
        }

        var failure = await AssertFailsAsync(Kind.Lost, RunBlocking(bundle.Finish));
        Assert.Matches("(?s)boot'\\) was lost: it exited with status 137.*last words of --id=<worker id>", failure);
        await AssertCopiesAsync(await fixture.LeaseAsync());
        Assert.Contains(fixture.Logs, line => line is { Source: "harness", Text: "last words of --id=<worker id>" });
    }

    [Fact]
    public async Task A_harness_that_cannot_start_fails_at_once_with_its_command_status_and_the_end_of_its_output()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        fixture.UseBootScript($"""
            {LeaveOrphans}
            head -c 1000000 /dev/zero | tr '\0' x; seq 1000; printf 'No module named beam'; exit 3
            """);
        var message = await AssertFailsAsync(Kind.Fatal, fixture.LeaseAsync());
        Assert.StartsWith($"The SDK harness (command '{fixture.Folder["boot"]}') could not start: it exited with status 3.", message);
        Assert.EndsWith("1000\n  No module named beam", message);
        Assert.InRange(message.Length, 0, 10_000);
        await fixture.Pool.DisposeAsync();
        Assert.DoesNotContain(await fixture.WaitForLinesAsync("pids", 3), IsRunning);
    }

    [Theory]
    [InlineData("absent", "not found")]
    [InlineData("plain", "not executable")]
    public async Task A_command_that_cannot_be_run_is_named(string name, string words)
    {
        await using var fixture = await FnApiFixture.StartAsync();
        await File.WriteAllTextAsync(fixture.Folder["plain"], "");
        fixture.Environment = Scripted.Process(fixture.Folder[name]);
        Assert.Matches($"{name}'.*{words}", await AssertFailsAsync(Kind.Fatal, fixture.LeaseAsync()));
    }

    [Fact]
    public async Task A_process_that_never_connects_fails_after_five_minutes_and_is_killed()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        fixture.UseBootScript($"trap '' TERM; echo thinking\n{LeaveOrphans}\nsleep 600");
        var lease = fixture.LeaseAsync();
        var pids = await fixture.WaitForLinesAsync("pids", 3);
        await Eventually.TrueAsync(() => !fixture.Logs.IsEmpty);
        fixture.Time.Advance(TimeSpan.FromMinutes(5));
        var failure = await AssertFailsAsync(Kind.Fatal, lease);
        Assert.Matches($"(?s)within 300 s.*has not called the Fn API at {fixture.Server.Address}.*thinking", failure);
        await Eventually.TrueAsync(() => !pids.Any(IsRunning));
    }

    [Theory]
    [InlineData(Sdk.Go)]
    [InlineData(Sdk.TypeScript)]
    public async Task Go_and_TypeScript_processes_linger_so_their_whole_tree_is_killed(Sdk sdk)
    {
        await using var fixture = await FnApiFixture.StartAsync();
        fixture.UseBootScript($"{LeaveOrphans}\nsetsid sleep 600 & echo $! >> pids\n\"$BOOT\" \"$@\"; sleep 600");
        fixture.Sdk = sdk;
        await AssertCopiesAsync(await fixture.LeaseAsync());
        var pids = await fixture.WaitForLinesAsync("pids", 4);
        Assert.All(pids, pid => Assert.True(IsRunning(pid)));
        await fixture.Pool.DisposeAsync();
        Assert.DoesNotContain(pids, IsRunning);
    }

    [Fact]
    public async Task When_the_worker_is_killed_its_harnesses_and_their_files_go_too()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        fixture.UseBootScript($"{LeaveOrphans}\n\"$BOOT\" \"$@\"; sleep 600");
        await WorkerProgram.RunAndKillAsync(fixture);
        var pids = await fixture.WaitForLinesAsync("pids", 3);
        await Eventually.TrueAsync(() => !pids.Any(IsRunning) && Directory.GetFileSystemEntries(fixture.Scratch).Length == 0);
    }

    [Fact]
    public async Task Any_of_falls_back_when_an_alternative_cannot_start()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        fixture.WorkerPool.OnStart = _ => Task.FromResult("pool is full");
        fixture.Job.Plan.Environments["hopeless"] = Scripted.AnyOf(Scripted.Process(fixture.Folder["absent"]), fixture.Environment);
        fixture.Environment = Scripted.AnyOf(Scripted.Process(), fixture.Environment);
        await AssertCopiesAsync(await fixture.LeaseAsync());
        Assert.Contains(fixture.Logs, line => line.Text.Contains("pool is full") && line.Text.Contains("next alternative"));
        Assert.Matches("(?s)pool is full.*absent", await AssertFailsAsync(Kind.Fatal, fixture.LeaseAsync("hopeless")));
    }

    [Theory]
    [InlineData(10)]
    [InlineData(200_000)]
    public async Task Pythons_subprocess_is_a_shell_command_with_its_settings_in_variables(int optionLength)
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var option = "\"é\n" + new string('x', optionLength);
        fixture.Job.Options = new Struct();
        fixture.Job.Options.Fields["text"] = Value.ForString(option);
        fixture.Job.Options.Fields["list"] = Value.ForList(Value.ForNumber(2), Value.ForBool(true), Value.ForNull());
        var script = fixture.WriteScript("sdk", """
            if [ -n "$PIPELINE_OPTIONS_FILE" ]; then cat "$PIPELINE_OPTIONS_FILE"; else printf %s "$PIPELINE_OPTIONS"; fi > options
            session=$(cat "$SEMI_PERSISTENT_DIRECTORY/staged/session")
            siblings=$(ls "$SEMI_PERSISTENT_DIRECTORY/..")
            printf '%s\n' "$1" "$CONTROL_API_SERVICE_DESCRIPTOR" "$LOGGING_API_SERVICE_DESCRIPTOR" "$session" "$siblings" > seen
            exec "$BOOT" --id="$WORKER_ID" --provision_endpoint="$2" --semi_persist_dir="$SEMI_PERSISTENT_DIRECTORY/a/b/c"
            """);
        var command = $"'{script}' 'two words' {fixture.Server.Address}";
        fixture.Environment = new() { Urn = "beam:env:harness_subprocess_python:v1", Payload = Text(command) };
        fixture.Stage("session", Bytes("pickled"));
        fixture.Stage("../../escaped", Bytes("x"));
        await AssertCopiesAsync(await fixture.LeaseAsync());

        var url = $"url: \"{fixture.Server.Address}\"";
        var privateFolder = Path.GetFileName(Directory.GetDirectories(fixture.Scratch).Single());
        Assert.Equal(["two words", url, url, "pickled", privateFolder], await fixture.WaitForLinesAsync("seen"));
        using var options = JsonDocument.Parse(await File.ReadAllTextAsync(fixture.Folder["options"]));
        Assert.Equal(option, options.RootElement.GetProperty("text").GetString());
        Assert.Equal("[2,true,null]", options.RootElement.GetProperty("list").GetRawText());
    }

    [Fact]
    public async Task A_subprocess_command_that_starts_no_harness_is_told_what_it_must_run()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        fixture.Environment = new() { Urn = "beam:env:harness_subprocess_python:v1", Payload = Text("true") };

        var failure = await AssertFailsAsync(Kind.Fatal, fixture.LeaseAsync());

        Assert.Matches("(?s)status 0.*-m apache_beam.runners.worker.sdk_worker_main", failure);
    }
}
