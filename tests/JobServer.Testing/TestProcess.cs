using System.Collections.Concurrent;
using System.Diagnostics;
using System.Text.RegularExpressions;

namespace JobServer.Testing;

/// <summary>A process whose output is kept. Disposing it kills it and its descendants.</summary>
public sealed class TestProcess : IDisposable
{
    private readonly ConcurrentQueue<string> _lines = new();

    /// <param name="variables">A null value removes the variable.</param>
    public TestProcess(string program, IEnumerable<string> arguments, Dictionary<string, string?>? variables = null, string? folder = null)
    {
        var start = new ProcessStartInfo(program, arguments)
        {
            RedirectStandardOutput = true,
            RedirectStandardError = true,
            WorkingDirectory = folder ?? "",
        };
        foreach (var (name, value) in variables ?? [])
        {
            start.Environment[name] = value;
        }

        Process = Process.Start(start)!;
        Process.OutputDataReceived += Keep;
        Process.ErrorDataReceived += Keep;
        Process.BeginOutputReadLine();
        Process.BeginErrorReadLine();
    }

    public Process Process { get; }

    /// <summary>Standard output and error so far.</summary>
    public string Output => string.Join('\n', _lines);

    /// <summary>Waits until the output matches a regular expression, and throws if the process ends first.</summary>
    /// <returns>The first group of the first match.</returns>
    public async Task<string> WaitForAsync(string pattern)
    {
        await Eventually.TrueAsync(() => Process.HasExited || Regex.IsMatch(Output, pattern), $"the output matches {pattern}");
        var match = Regex.Match(Output, pattern);
        if (!match.Success)
        {
            var status = await WaitAsync();
            throw new InvalidOperationException(
                $"{Process.StartInfo.FileName} ended with status {status} before it printed {pattern}:\n{Output}");
        }

        return match.Groups[1].Value;
    }

    /// <returns>The exit status.</returns>
    public async Task<int> WaitAsync()
    {
        try
        {
            await Process.WaitForExitAsync().WaitAsync(Eventually.Deadline);
            return Process.ExitCode;
        }
        catch (TimeoutException)
        {
            throw new TimeoutException($"{Process.StartInfo.FileName} did not end. Its output:\n{Output}");
        }
    }

    /// <summary>Sends a signal, such as TERM or KILL, to this process alone.</summary>
    public void Signal(string name)
    {
        using var kill = Process.Start("sh", ["-c", $"kill -{name} {Process.Id}"]);
        kill.WaitForExit();
    }

    public void Dispose()
    {
        Process.Kill(entireProcessTree: true);
        Process.WaitForExit(Eventually.Deadline);
        Process.Dispose();
    }

    private void Keep(object sender, DataReceivedEventArgs line)
    {
        if (line.Data is not null)
        {
            _lines.Enqueue(line.Data);
        }
    }
}
