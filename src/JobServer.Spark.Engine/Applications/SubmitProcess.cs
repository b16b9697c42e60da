using System.ComponentModel;
using System.Diagnostics;
using JobServer.Model;
using JobServer.Platform;

namespace JobServer.Spark.Engine.Applications;

/// <summary>A running <c>spark-submit</c>, and the last of what it printed.</summary>
internal sealed class SubmitProcess : IDisposable
{
    private readonly Process process;
    private readonly OutputTail tail = new();
    private readonly TaskCompletionSource<int> exited = new(TaskCreationOptions.RunContinuationsAsynchronously);
    private readonly Action<string>? output;

    /// <param name="openJavaModules">See <see cref="JavaModules"/>.</param>
    /// <exception cref="FailureException">It cannot be started.</exception>
    public SubmitProcess(string program, IEnumerable<string> arguments, string secret, bool openJavaModules, Action<string>? output)
    {
        this.output = output;
        var start = new ProcessStartInfo(program, arguments) { RedirectStandardInput = true, RedirectStandardOutput = true, RedirectStandardError = true };
        start.Environment["SPARK_BEAM_SECRET"] = secret;
        if (openJavaModules)
        {
            JavaModules.OpenForSpark(start.Environment);
        }

        // spark-submit runs the Spark that SPARK_HOME names, even if that is not the one it belongs to.
        if (start.Environment.ContainsKey("SPARK_HOME") && Path.GetDirectoryName(Path.GetDirectoryName(program)) is { } home && Directory.Exists(Path.Combine(home, "jars")))
        {
            start.Environment["SPARK_HOME"] = home;
        }

        process = new Process { StartInfo = start, EnableRaisingEvents = true };
        process.Exited += (_, _) => exited.TrySetResult(process.ExitCode);
        process.OutputDataReceived += Keep;
        process.ErrorDataReceived += Keep;
        try
        {
            process.Start();
        }
        catch (Win32Exception error)
        {
            process.Dispose();
            throw FailureException.Fatal($"{program} could not be started: {error.Message}", error);
        }

        process.StandardInput.Close();
        process.BeginOutputReadLine();
        process.BeginErrorReadLine();
    }

    /// <summary>Completes with the exit status.</summary>
    public Task<int> Exited => exited.Task;

    public string? LastLine => tail.Lines is [.., var last] ? last : null;

    /// <summary>Gives it a moment to end, and then says how it stands and what it printed last.</summary>
    public async Task<string> DescribeAsync(TimeSpan moment)
    {
        try
        {
            // The second wait is for the end of its output.
            using var patience = new CancellationTokenSource(moment);
            await Exited.WaitAsync(patience.Token);
            await process.WaitForExitAsync(patience.Token);
        }
        catch (Exception error) when (error is OperationCanceledException or InvalidOperationException)
        {
            // It still runs, or has been disposed of.
        }

        var lines = tail.Lines;
        var status = Exited.IsCompleted ? $"spark-submit ended with exit status {Exited.Result}. " : "";
        if (lines.Count == 0)
        {
            return $"{status}spark-submit printed nothing.";
        }

        return $"{status}The last output of spark-submit:\n{string.Join('\n', lines)}";
    }

    /// <summary>Waits for it to end, and then kills it and all that it started.</summary>
    public async Task EndAsync(TimeSpan patience)
    {
        // Real time, whatever the engine's clock: this is about a real process.
        if (await Task.WhenAny(Exited, Task.Delay(patience)) != Exited)
        {
            try
            {
                process.Kill(entireProcessTree: true);
            }
            catch (Exception error) when (error is AggregateException or Win32Exception)
            {
                // Some descendant belongs to another user.
            }

            await Task.WhenAny(Exited, Task.Delay(TimeSpan.FromSeconds(10)));
        }
    }

    public void Dispose() => process.Dispose();

    private void Keep(object sender, DataReceivedEventArgs line)
    {
        if (string.IsNullOrWhiteSpace(line.Data))
        {
            return;
        }

        output?.Invoke(line.Data);

        // A Java stack trace would push the exception's own words out of the tail.
        if (line.Data.StartsWith("\tat ", StringComparison.Ordinal) || line.Data.StartsWith("\t... ", StringComparison.Ordinal))
        {
            return;
        }

        tail.Add(line.Data.Length > 1000 ? line.Data[..1000] + "…" : line.Data);
    }
}
