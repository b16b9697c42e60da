using System.ComponentModel;
using System.Diagnostics;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Platform;
using Microsoft.Extensions.Logging;

namespace JobServer.Spark.Engine.Applications;

/// <summary>
/// A running <c>spark-submit</c>, and the last lines that it printed. Its waits are in real time, whatever clock the engine has,
/// because they are for a real process. Any thread may call it.
/// </summary>
internal sealed class SubmitProcess : IDisposable
{
    /// <summary>DriverSecret.java reads this.</summary>
    private const string SecretVariable = "SPARK_BEAM_SECRET";
    private const int MaxKeptLineLength = 1000;

    private static readonly TimeSpan KillTimeout = TimeSpan.FromSeconds(10);

    private readonly Process _process;
    private readonly OutputTail _tail = new();
    private readonly TaskCompletionSource<int> _exited = new(TaskCreationOptions.RunContinuationsAsynchronously);
    private readonly Action<string>? _output;
    private readonly ILogger _log;

    /// <param name="openJavaModules">See <see cref="JavaModules"/>.</param>
    /// <param name="output">Takes each line that it prints.</param>
    /// <exception cref="FailureException">It cannot be started.</exception>
    public SubmitProcess(
        string program, IEnumerable<string> arguments, string secret, bool openJavaModules, Action<string>? output, ILogger log)
    {
        _output = output;
        _log = log;
        _process = new Process { StartInfo = CreateStartInfo(program, arguments, secret, openJavaModules), EnableRaisingEvents = true };
        _process.Exited += (_, _) => _exited.TrySetResult(_process.ExitCode);
        _process.OutputDataReceived += OnOutput;
        _process.ErrorDataReceived += OnOutput;
        try
        {
            _process.Start();
        }
        catch (Win32Exception e)
        {
            _process.Dispose();
            throw FailureException.Fatal($"{program} could not be started: {e.Message}", e);
        }

        _process.StandardInput.Close();
        _process.BeginOutputReadLine();
        _process.BeginErrorReadLine();
    }

    /// <summary>Completes with the exit status.</summary>
    public Task<int> Exited => _exited.Task;

    public string? LastLine => _tail.Lines is [.., var last] ? last : null;

    /// <summary>Gives the process some time to end, and then says whether it has, and what it printed last.</summary>
    public async Task<string> DescribeAsync(TimeSpan exitWait)
    {
        try
        {
            using var timeout = new CancellationTokenSource(exitWait);
            await Exited.WaitAsync(timeout.Token);

            // This also waits for the end of its output.
            await _process.WaitForExitAsync(timeout.Token);
        }
        catch (Exception e) when (e is OperationCanceledException or InvalidOperationException)
        {
            // It is still running, or has been disposed of.
        }

        var lines = _tail.Lines;
        var status = Exited.IsCompleted ? $"spark-submit ended with exit status {Exited.Result}. " : "";
        if (lines.Count == 0)
        {
            return $"{status}spark-submit printed nothing.";
        }

        return $"{status}The last output of spark-submit:\n{string.Join('\n', lines)}";
    }

    /// <summary>Waits for the process to end. If it does not, kills it and all that it started.</summary>
    public async Task WaitOrKillAsync(TimeSpan timeout)
    {
        await Task.WhenAny(Exited, Task.Delay(timeout));
        if (Exited.IsCompleted)
        {
            return;
        }

        _log.Info($"Killing spark-submit, process {_process.Id}, which has not ended by itself.");
        try
        {
            _process.Kill(entireProcessTree: true);
        }
        catch (Exception e) when (e is AggregateException or Win32Exception)
        {
            _log.Warn($"Some process that spark-submit started could not be killed. It may belong to another user. {e.Message}");
        }

        await Task.WhenAny(Exited, Task.Delay(KillTimeout));
    }

    public void Dispose() => _process.Dispose();

    private static ProcessStartInfo CreateStartInfo(string program, IEnumerable<string> arguments, string secret, bool openJavaModules)
    {
        var start = new ProcessStartInfo(program, arguments)
        {
            RedirectStandardInput = true,
            RedirectStandardOutput = true,
            RedirectStandardError = true,
        };
        start.Environment[SecretVariable] = secret;
        if (openJavaModules)
        {
            JavaModules.OpenForSpark(start.Environment);
        }

        // spark-submit runs the Spark that SPARK_HOME names, even if that is not the one which it belongs to.
        var ownHome = Path.GetDirectoryName(Path.GetDirectoryName(program));
        if (start.Environment.ContainsKey("SPARK_HOME") && ownHome is not null && Directory.Exists(Path.Combine(ownHome, "jars")))
        {
            start.Environment["SPARK_HOME"] = ownHome;
        }

        return start;
    }

    private static bool IsStackFrame(string line) =>
        line.StartsWith("\tat ", StringComparison.Ordinal) || line.StartsWith("\t... ", StringComparison.Ordinal);

    private void OnOutput(object sender, DataReceivedEventArgs received)
    {
        var line = received.Data;
        if (string.IsNullOrWhiteSpace(line))
        {
            return;
        }

        _output?.Invoke(line);

        // A Java stack trace would push the exception's own message out of the tail.
        if (!IsStackFrame(line))
        {
            _tail.Add(line.Length > MaxKeptLineLength ? line[..MaxKeptLineLength] + "…" : line);
        }
    }
}
