using System.Diagnostics;
using System.Text.Json;
using Google.Protobuf.WellKnownTypes;

namespace JobServer.Harness.Tests;

public class ProcessTests
{
    /// <summary>Leaves an orphan, and an orphan in a process group of its own, as Python's boot program does.</summary>
    private const string Litter = """
        (sleep 600 & echo $! >> pids)
        bash -c 'set -m; sleep 600 & echo $! >> pids'
        echo $$ >> pids
        """;

    [Fact]
    public async Task A_boot_program_gets_its_flags_and_variables_and_downloads_into_a_folder_that_goes_with_the_pool()
    {
        await using var rig = await Rig.StartAsync();
        var script = rig.Script("a boot; program", "printf '%s\\n' \"$GREETING\" \"$@\" > seen; \"$BOOT\" \"$@\"; echo $? > status");
        rig.Environment = Scripted.Process(script, new() { ["GREETING"] = "$(hello) world" });
        var content = RandomBytes(1, 3 << 20);
        rig.Stage("library.jar", content);
        await AssertCopiesAsync(await rig.LeaseAsync());

        var seen = await rig.LinesAsync("seen");
        Assert.Equal(["$(hello) world", seen[1], $"--provision_endpoint={rig.Server.Address}", $"--semi_persist_dir={Directory.GetDirectories(rig.Scratch).Single()}"], seen);
        Assert.Matches("^--id=[0-9a-f]{32}$", seen[1]);
        Assert.True(Enumerable.SequenceEqual(content, await File.ReadAllBytesAsync(Directory.GetFiles(rig.Scratch, "library.jar", SearchOption.AllDirectories).Single())));
        await rig.Pool.DisposeAsync();
        Assert.Equal(["0"], await File.ReadAllLinesAsync(rig.Folder["status"]));
        Assert.Empty(Directory.GetFileSystemEntries(rig.Scratch));
    }

    [Fact]
    public async Task There_is_a_harness_for_each_slot_but_only_once_the_others_are_busy()
    {
        await using var rig = await Rig.StartAsync();
        rig.Environment = Scripted.Process(rig.Script("boot", "echo $$ >> pids; exec \"$BOOT\" \"$@\""));
        (await rig.LeaseAsync()).Dispose();
        await AssertCopiesAsync(await rig.LeaseAsync());
        Assert.Single(await rig.LinesAsync("pids"));
        await AssertCopiesAsync(await rig.LeaseAsync());
        await AssertCopiesAsync(await rig.LeaseAsync());
        Assert.Equal(2, (await rig.LinesAsync("pids")).Length);
    }

    [Fact]
    public async Task A_killed_harness_is_lost_with_its_status_and_last_output_and_is_replaced()
    {
        await using var rig = await Rig.StartAsync();
        rig.Environment = Scripted.Process(rig.Script("boot", "echo $$ > pid; echo \"last words of $1\" >&2; exec \"$BOOT\" \"$@\""));
        using var bundle = (await rig.LeaseAsync()).StartBundle(Copy(), [], new Recorder(), default);
        using (var harness = Process.GetProcessById(int.Parse((await rig.LinesAsync("pid"))[0], provider: null)))
        {
            harness.Kill();
        }

        Assert.Matches("(?s)boot'\\) was lost: it exited with status 137.*last words of --id=<worker id>", await FailsAsync(Kind.Lost, Blocking(bundle.Finish)));
        await AssertCopiesAsync(await rig.LeaseAsync());
        Assert.Contains(rig.Logs, line => line is { Source: "harness", Text: "last words of --id=<worker id>" });
    }

    [Fact]
    public async Task A_harness_that_cannot_start_fails_at_once_with_its_command_status_and_the_end_of_its_output()
    {
        await using var rig = await Rig.StartAsync();
        rig.Environment = Scripted.Process(rig.Script("boot", $"{Litter}\nhead -c 1000000 /dev/zero | tr '\\0' x; seq 1000; printf 'No module named beam'; exit 3"));
        var message = await FailsAsync(Kind.Fatal, rig.LeaseAsync());
        Assert.StartsWith($"The SDK harness (command '{rig.Folder["boot"]}') could not start: it exited with status 3.", message);
        Assert.EndsWith("1000\n  No module named beam", message);
        Assert.InRange(message.Length, 0, 10_000);
        await rig.Pool.DisposeAsync();
        Assert.DoesNotContain(await rig.LinesAsync("pids", 3), IsRunning);
    }

    [Theory]
    [InlineData("absent", "not found")]
    [InlineData("plain", "not executable")]
    public async Task A_command_that_cannot_be_run_is_named(string name, string words)
    {
        await using var rig = await Rig.StartAsync();
        await File.WriteAllTextAsync(rig.Folder["plain"], "");
        rig.Environment = Scripted.Process(rig.Folder[name]);
        Assert.Matches($"{name}'.*{words}", await FailsAsync(Kind.Fatal, rig.LeaseAsync()));
    }

    [Fact]
    public async Task A_process_that_never_connects_fails_after_five_minutes_and_is_killed()
    {
        await using var rig = await Rig.StartAsync();
        rig.Environment = Scripted.Process(rig.Script("boot", $"trap '' TERM; echo thinking\n{Litter}\nsleep 600"));
        var lease = rig.LeaseAsync();
        var pids = await rig.LinesAsync("pids", 3);
        await Eventually.TrueAsync(() => !rig.Logs.IsEmpty);
        rig.Time.Advance(TimeSpan.FromMinutes(5));
        Assert.Matches($"(?s)within 300 s.*has not called the Fn API at {rig.Server.Address}.*thinking", await FailsAsync(Kind.Fatal, lease));
        await Eventually.TrueAsync(() => !pids.Any(IsRunning));
    }

    [Theory]
    [InlineData(Sdk.Go)]
    [InlineData(Sdk.TypeScript)]
    public async Task Go_and_TypeScript_processes_linger_so_their_whole_tree_is_killed(Sdk sdk)
    {
        await using var rig = await Rig.StartAsync();
        rig.Environment = Scripted.Process(rig.Script("boot", $"{Litter}\nsetsid sleep 600 & echo $! >> pids\n\"$BOOT\" \"$@\"; sleep 600"));
        rig.Sdk = sdk;
        await AssertCopiesAsync(await rig.LeaseAsync());
        var pids = await rig.LinesAsync("pids", 4);
        Assert.All(pids, pid => Assert.True(IsRunning(pid)));
        await rig.Pool.DisposeAsync();
        Assert.DoesNotContain(pids, IsRunning);
    }

    [Fact]
    public async Task When_the_worker_is_killed_its_harnesses_and_their_files_go_too()
    {
        await using var rig = await Rig.StartAsync();
        rig.Environment = Scripted.Process(rig.Script("boot", $"{Litter}\n\"$BOOT\" \"$@\"; sleep 600"));
        await DoomedWorker.RunAndKillAsync(rig);
        var pids = await rig.LinesAsync("pids", 3);
        await Eventually.TrueAsync(() => !pids.Any(IsRunning) && Directory.GetFileSystemEntries(rig.Scratch).Length == 0);
    }

    [Fact]
    public async Task Any_of_falls_back_when_an_alternative_cannot_start()
    {
        await using var rig = await Rig.StartAsync();
        rig.Workers.OnStart = _ => Task.FromResult("pool is full");
        rig.Job.Plan.Environments["hopeless"] = Scripted.AnyOf(Scripted.Process(rig.Folder["absent"]), rig.Environment);
        rig.Environment = Scripted.AnyOf(Scripted.Process(), rig.Environment);
        await AssertCopiesAsync(await rig.LeaseAsync());
        Assert.Contains(rig.Logs, line => line.Text.Contains("pool is full") && line.Text.Contains("next alternative"));
        Assert.Matches("(?s)pool is full.*absent", await FailsAsync(Kind.Fatal, rig.LeaseAsync("hopeless")));
    }

    [Theory]
    [InlineData(10)]
    [InlineData(200_000)]
    public async Task Pythons_subprocess_is_a_shell_command_with_its_settings_in_variables(int optionLength)
    {
        await using var rig = await Rig.StartAsync();
        var option = "\"é\n" + new string('x', optionLength);
        rig.Job.Options = new Struct { Fields = { ["text"] = Value.ForString(option), ["list"] = Value.ForList(Value.ForNumber(2), Value.ForBool(true), Value.ForNull()) } };
        var script = rig.Script("sdk", """
            if [ -n "$PIPELINE_OPTIONS_FILE" ]; then cat "$PIPELINE_OPTIONS_FILE"; else printf %s "$PIPELINE_OPTIONS"; fi > options
            printf '%s\n' "$1" "$CONTROL_API_SERVICE_DESCRIPTOR" "$LOGGING_API_SERVICE_DESCRIPTOR" "$(cat "$SEMI_PERSISTENT_DIRECTORY/staged/session")" "$(ls "$SEMI_PERSISTENT_DIRECTORY/..")" > seen
            exec "$BOOT" --id="$WORKER_ID" --provision_endpoint="$2" --semi_persist_dir="$SEMI_PERSISTENT_DIRECTORY/a/b/c"
            """);
        rig.Environment = new() { Urn = "beam:env:harness_subprocess_python:v1", Payload = Text($"'{script}' 'two words' {rig.Server.Address}") };
        rig.Stage("session", Bytes("pickled"));
        rig.Stage("../../escaped", Bytes("x"));
        await AssertCopiesAsync(await rig.LeaseAsync());

        var url = $"url: \"{rig.Server.Address}\"";
        Assert.Equal(["two words", url, url, "pickled", Path.GetFileName(Directory.GetDirectories(rig.Scratch).Single())], await rig.LinesAsync("seen"));
        using var options = JsonDocument.Parse(await File.ReadAllTextAsync(rig.Folder["options"]));
        Assert.Equal((option, "[2,true,null]"), (options.RootElement.GetProperty("text").GetString(), options.RootElement.GetProperty("list").GetRawText()));
    }
}
