using System.ComponentModel;
using System.Diagnostics;
using System.Net;
using System.Net.Sockets;
using JobServer.Configuration;
using JobServer.Hosting;
using JobServer.Platform;
using Microsoft.Extensions.Logging;

namespace JobServer.Api;

/// <summary>
/// The JVM that runs <c>--expansion-jar</c> for the <see cref="ExpansionProxy"/>. It starts when it is first needed, and again
/// after it has died. It ends with the server, even if the server is killed. Any thread may call it.
/// </summary>
internal sealed class ExpansionServiceProcess(string jar, ILogger logger) : IDisposable
{
    private const string JavaAdvice = "Install Java, or set JAVA_HOME.";

    // The status with which a shell exits when it cannot find a command.
    private const int CommandNotFoundStatus = 127;

    private static readonly TimeSpan StartTimeout = TimeSpan.FromMinutes(2);
    private static readonly TimeSpan PollInterval = TimeSpan.FromMilliseconds(50);

    private readonly Lock _lock = new();
    private ChildProcess? _process;

    // The latest attempt to start the JVM, whose result is its port. All callers share it.
    private Task<int>? _start;
    private bool _disposed;

    /// <returns>The service's port on loopback, once it listens.</returns>
    /// <exception cref="StartupException">It did not start.</exception>
    public Task<int> GetPortAsync()
    {
        lock (_lock)
        {
            ObjectDisposedException.ThrowIf(_disposed, this);
            if (_start is null || HasFailedOrExited(_start))
            {
                StopProcess();
                _start = StartAsync();
            }

            return _start;
        }
    }

    public void Dispose()
    {
        lock (_lock)
        {
            _disposed = true;
            StopProcess();
        }
    }

    private static int FindFreePort()
    {
        using var probe = new TcpListener(IPAddress.Loopback, 0);
        probe.Start();
        return ((IPEndPoint)probe.LocalEndpoint).Port;
    }

    private static string FindJava()
    {
        var home = Environment.GetEnvironmentVariable("JAVA_HOME");
        return string.IsNullOrEmpty(home) ? "java" : Path.Combine(home, "bin", "java");
    }

    /// <returns>False if the process exits first, or the time is up.</returns>
    private static async Task<bool> WaitUntilListeningAsync(ChildProcess process, int port)
    {
        var stopwatch = Stopwatch.StartNew();
        while (!process.Exit.IsCompleted && stopwatch.Elapsed < StartTimeout)
        {
            try
            {
                using var probe = new TcpClient(AddressFamily.InterNetwork);
                await probe.ConnectAsync(IPAddress.Loopback, port);
                return true;
            }
            catch (SocketException)
            {
                await Task.Delay(PollInterval);
            }
        }

        return false;
    }

    private static async Task<string> DescribeFailedStartAsync(ChildProcess process, string java)
    {
        if (!process.Exit.IsCompleted)
        {
            return $"It was not listening after {FlagValues.FormatDuration(StartTimeout)}.";
        }

        var status = await process.Exit;
        if (status == CommandNotFoundStatus)
        {
            return $"{java} cannot be run. {JavaAdvice}";
        }

        return $"It exited with {ChildProcess.DescribeStatus(status)}.";
    }

    private bool HasFailedOrExited(Task<int> start)
    {
        if (!start.IsCompleted)
        {
            return false;
        }

        return !start.IsCompletedSuccessfully || _process!.Exit.IsCompleted;
    }

    /// <summary>Up to its first await, this runs under the caller's lock.</summary>
    private async Task<int> StartAsync()
    {
        var java = FindJava();
        var port = FindFreePort();
        var output = new OutputTail();
        var process = StartProcess(java, port, output);
        _process = process;
        if (await WaitUntilListeningAsync(process, port))
        {
            return port;
        }

        var problem = await DescribeFailedStartAsync(process, java);
        lock (_lock)
        {
            StopProcess();
        }

        throw new StartupException(problem + output.Quote());
    }

    private ChildProcess StartProcess(string java, int port, OutputTail output)
    {
        try
        {
            return ChildProcess.Start(new ChildCommand([java, "-jar", jar, $"{port}"]), line =>
            {
                logger.ChildOutput("expansion service", line);
                output.Add(line);
            });
        }
        catch (Win32Exception e)
        {
            throw new StartupException($"{java} cannot be run. {JavaAdvice} {e.Message}", e);
        }
    }

    /// <summary>Blocks until the process has gone. The caller holds the lock.</summary>
    private void StopProcess()
    {
        if (_process is null)
        {
            return;
        }

        var stopping = _process.StopAsync();
        stopping.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing).GetAwaiter().GetResult();
        _process = null;
    }
}
