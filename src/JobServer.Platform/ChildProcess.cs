using System.ComponentModel;
using System.Diagnostics;
using System.Globalization;

namespace JobServer.Platform;

/// <summary>
/// A running command that cannot outlive this process, such as an SDK harness or an expansion service. It has a session of its own,
/// and a <see cref="ProcessWatchdog"/> beside it that kills the session when the command is stopped or this process dies.
/// </summary>
public sealed class ChildProcess
{
    /// <summary>By the shell's convention, a process that a signal ended has this status plus the signal's number.</summary>
    private const int SignalStatusBase = 128;
    private const int MaxSignal = 31;

    private static readonly TimeSpan LastOutputTimeout = TimeSpan.FromMilliseconds(500);
    private static readonly TimeSpan CleanUpTimeout = TimeSpan.FromSeconds(15);

    private readonly Process _process;
    private readonly Process? _watchdog;

    private ChildProcess(Process process, Process? watchdog, Action<string> output)
    {
        _process = process;
        _watchdog = watchdog;
        Exit = ReadUntilExitAsync(output);
    }

    /// <summary>Completes with the exit status, once the last output has been passed on.</summary>
    public Task<int> Exit { get; }

    /// <param name="output">Takes each line of standard output and standard error. Two threads may call it at once.</param>
    /// <exception cref="Win32Exception">It cannot be started.</exception>
    public static ChildProcess Start(ChildCommand command, Action<string> output)
    {
        // The watchdog starts first, so that it cleans up even if the command cannot be started.
        var watchdog = ProcessWatchdog.Start(command);
        try
        {
            var info = ProcessSessions.StartInfo(command.Arguments);
            info.RedirectStandardOutput = true;
            info.RedirectStandardError = true;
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
            watchdog?.WaitForExit(CleanUpTimeout);
            watchdog?.Dispose();
            throw;
        }
    }

    /// <summary>Words an exit status for a message, with its usual cause.</summary>
    public static string DescribeStatus(int code) => code switch
    {
        126 => "status 126 (it is not executable)",
        127 => "status 127 (a command was not found)",
        137 => "status 137 (it was killed, perhaps for lack of memory)",
        > SignalStatusBase and <= SignalStatusBase + MaxSignal => $"status {code} (signal {code - SignalStatusBase})",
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
        catch (Exception e) when (e is AggregateException or Win32Exception)
        {
            // Some descendant runs as another user, and cannot be killed from here. All the others have been.
        }

        try
        {
            beforeCleanUp?.Invoke();
            _watchdog?.StandardInput.Close();
            var cleanedUp = _watchdog?.WaitForExitAsync() ?? Task.CompletedTask;
            await Task.WhenAll(Exit, cleanedUp).WaitAsync(CleanUpTimeout);
        }
        finally
        {
            _process.StandardOutput.Dispose();
            _process.StandardError.Dispose();
            _process.Dispose();
            _watchdog?.Dispose();
        }
    }

    private async Task<int> ReadUntilExitAsync(Action<string> output)
    {
        var standardOutput = new LineReader(_process.StandardOutput, output);
        var standardError = new LineReader(_process.StandardError, output);
        var reading = Task.WhenAll(standardOutput.RunAsync(), standardError.RunAsync());
        await _process.WaitForExitAsync();
        var code = _process.ExitCode;

        // A descendant that is still running may keep the pipes open, so their end may never come.
        await reading.WaitAsync(LastOutputTimeout).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        standardOutput.Flush();
        standardError.Flush();
        return code;
    }
}
