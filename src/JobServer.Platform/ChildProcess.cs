using System.Diagnostics;
using System.Globalization;

namespace JobServer.Platform;

/// <summary>
/// A command in a session of its own, with a watchdog beside it. The watchdog is a shell that waits for its standard input to
/// close, then kills the session and clears up. That happens when we stop the command, and also when this process is killed.
/// </summary>
public sealed class ChildProcess
{
    // Its arguments are a folder to remove and a command to run. It reads the process id first.
    // Boot programs put the SDK in a process group of its own, so the session is searched too, where there is a /proc.
    private const string Watchdog = """
        trap '' HUP INT TERM PIPE
        exec >/dev/null 2>&1
        folder=$1; shift
        if read -r pid; then
          read -r _
          kill -s KILL -- "-$pid"
          for pass in 1 2 3; do
            found=$(grep -ls ") [^Z] [0-9]* [0-9]* $pid " /proc/[0-9]*/stat)
            [ -n "$found" ] || break
            for stat in $found; do stat=${stat#/proc/}; kill -s KILL "${stat%/stat}"; done
          done
        fi
        [ $# -eq 0 ] || "$@"
        [ -z "$folder" ] || rm -rf -- "$folder" || { chmod -R u+rwx "$folder"; rm -rf -- "$folder"; }
        """;

    // Where there is no setsid, as on macOS, Perl does the same.
    private const string PerlSetsid = "use POSIX; setsid(); exec { $ARGV[0] } @ARGV; print STDERR qq($ARGV[0]: $!\\n); exit 127";

    private static readonly TimeSpan LastOutput = TimeSpan.FromMilliseconds(500);
    private static readonly TimeSpan ClearingUp = TimeSpan.FromSeconds(15);

    private static readonly string[] NewSession =
        OnPath("setsid") is { } setsid ? [setsid, "--"] : OnPath("perl") is { } perl ? [perl, "-e", PerlSetsid, "--"] : [];

    private readonly Process _process;
    private readonly Process? _watchdog;

    private ChildProcess(Process process, Process? watchdog, Action<string> output)
    {
        (_process, _watchdog) = (process, watchdog);
        Exit = WaitAsync([new(process.StandardOutput, output), new(process.StandardError, output)]);
    }

    /// <summary>The exit status, once the last output has been read.</summary>
    public Task<int> Exit { get; }

    /// <exception cref="System.ComponentModel.Win32Exception">It cannot be started.</exception>
    public static ChildProcess Start(ChildCommand command, Action<string> output)
    {
        var watchdog = OperatingSystem.IsWindows()
            ? null
            : Process.Start(Describe(["/bin/sh", "-c", Watchdog, "harness-watchdog", command.Folder ?? "", .. command.CleanUp]))!;
        try
        {
            var info = Describe(command.Arguments);
            (info.RedirectStandardOutput, info.RedirectStandardError) = (true, true);
            info.WorkingDirectory = command.WorkingFolder ?? "";
            foreach (var (name, value) in command.Variables)
            {
                info.Environment[name] = value;
            }

            var process = Process.Start(info)!;
            watchdog?.StandardInput.WriteLine(process.Id.ToString(CultureInfo.InvariantCulture));
            process.StandardInput.Close();
            return new ChildProcess(process, watchdog, output);
        }
        catch
        {
            watchdog?.StandardInput.Close();
            watchdog?.WaitForExit(ClearingUp);
            watchdog?.Dispose();
            throw;
        }
    }

    public static string Status(int code) => code switch
    {
        126 => "status 126 (it is not executable)",
        127 => "status 127 (a command was not found)",
        137 => "status 137 (it was killed, perhaps for lack of memory)",
        > 128 and < 160 => $"status {code} (signal {code - 128})",
        _ => $"status {code}",
    };

    /// <summary>Kills the whole tree, runs the command's clean-up, and removes its folder. Call it once.</summary>
    /// <param name="beforeCleanUp">Runs after the kill, while the folder is still there.</param>
    public async Task StopAsync(Action? beforeCleanUp = null)
    {
        try
        {
            // This also finds descendants that have left the session, while their parents live.
            _process.Kill(entireProcessTree: true);
        }
        catch (Exception e) when (e is AggregateException or System.ComponentModel.Win32Exception)
        {
            // A descendant runs as another user. The rest are dead.
        }

        try
        {
            beforeCleanUp?.Invoke();
            _watchdog?.StandardInput.Close();
            await Task.WhenAll(Exit, _watchdog?.WaitForExitAsync() ?? Task.CompletedTask).WaitAsync(ClearingUp);
        }
        finally
        {
            _process.StandardOutput.Dispose();
            _process.StandardError.Dispose();
            _process.Dispose();
            _watchdog?.Dispose();
        }
    }

    private static ProcessStartInfo Describe(IReadOnlyList<string> arguments)
    {
        string[] all = [.. NewSession, .. arguments];
        return new ProcessStartInfo(all[0], all[1..]) { RedirectStandardInput = true };
    }

    private static string? OnPath(string name) => OperatingSystem.IsWindows()
        ? null
        : $"/usr/bin:/bin:{Environment.GetEnvironmentVariable("PATH")}".Split(':').Where(Path.IsPathRooted).Select(folder => Path.Combine(folder, name)).FirstOrDefault(File.Exists);

    private async Task<int> WaitAsync(LineReader[] readers)
    {
        var reading = Task.WhenAll(readers.Select(reader => reader.RunAsync()));
        await _process.WaitForExitAsync();
        var code = _process.ExitCode;

        // A child that it left behind may keep the pipes open.
        await reading.WaitAsync(LastOutput).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        Array.ForEach(readers, reader => reader.Flush());
        return code;
    }
}

/// <summary>A program and its arguments. No shell reads them.</summary>
public sealed record ChildCommand(IReadOnlyList<string> Arguments)
{
    public IEnumerable<KeyValuePair<string, string>> Variables { get; init; } = [];

    /// <summary>Where it runs. By default, where this process does.</summary>
    public string? WorkingFolder { get; init; }

    /// <summary>Removed when the command has ended.</summary>
    public string? Folder { get; init; }

    /// <summary>Run when the command has ended.</summary>
    public IReadOnlyList<string> CleanUp { get; init; } = [];
}
