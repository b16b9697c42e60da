using System.ComponentModel;
using System.Diagnostics;
using JobServer.Jobs;

namespace JobServer.Commands;

/// <summary>The result of asking a program for its version, for <see cref="ToolChecks"/>.</summary>
/// <param name="Output">Its standard output and standard error; or the reason why there is none.</param>
internal sealed record ToolRun(bool Started, bool Succeeded, string Output)
{
    private const int MaxLineLength = 300;

    private static readonly TimeSpan Timeout = TimeSpan.FromSeconds(60);

    /// <summary>A program that fails usually gives its reason last.</summary>
    public string LastLine
    {
        get
        {
            var lines = Output.Trim().Split('\n');
            return LongText.Shorten(lines[^1].Trim(), MaxLineLength);
        }
    }

    public static async Task<ToolRun> RunAsync(string program, params string[] arguments)
    {
        var startInfo = new ProcessStartInfo(program, arguments)
        {
            RedirectStandardInput = true,
            RedirectStandardOutput = true,
            RedirectStandardError = true,
        };
        try
        {
            using var process = Process.Start(startInfo)!;
            return await WaitForAsync(process);
        }
        catch (Win32Exception e)
        {
            // This gives the system's reason alone. The exception's own message repeats the program and the working folder.
            var reason = new Win32Exception(e.NativeErrorCode).Message;
            return new ToolRun(Started: false, Succeeded: false, reason);
        }
    }

    private static async Task<ToolRun> WaitForAsync(Process process)
    {
        process.StandardInput.Close();
        var streams = Task.WhenAll(process.StandardOutput.ReadToEndAsync(), process.StandardError.ReadToEndAsync());
        try
        {
            await Task.WhenAll(streams, process.WaitForExitAsync()).WaitAsync(Timeout);
        }
        catch (TimeoutException)
        {
            process.Kill(entireProcessTree: true);
            return new ToolRun(Started: true, Succeeded: false, $"It gave no answer in {Timeout.TotalSeconds} s.");
        }

        return new ToolRun(Started: true, Succeeded: process.ExitCode == 0, string.Concat(await streams));
    }
}
