using System.ComponentModel;
using System.Diagnostics;
using System.Net;
using System.Net.Sockets;
using JobServer.Configuration;
using JobServer.Harness.Environments;
using JobServer.Hosting;
using JobServer.Platform;
using Microsoft.Extensions.Logging;

namespace JobServer.Api;

/// <summary>The JVM of <c>--expansion-jar</c>. It starts when first needed, and again after it has died. It ends with the server, even one that is killed.</summary>
internal sealed class ExpansionJava(string jar, ILogger logger) : IDisposable
{
    private const string Advice = "Install Java, or set JAVA_HOME.";
    private const int NotFound = 127;
    private static readonly TimeSpan StartTimeout = TimeSpan.FromMinutes(2);

    private readonly Lock _gate = new();
    private ChildProcess? _java;
    private Task<int>? _port;
    private bool _disposed;

    /// <returns>Its port on loopback, once it listens.</returns>
    /// <exception cref="StartupException">It did not start.</exception>
    public Task<int> PortAsync()
    {
        lock (_gate)
        {
            ObjectDisposedException.ThrowIf(_disposed, this);
            if (_port is null || (_port.IsCompleted && (!_port.IsCompletedSuccessfully || _java!.Exit.IsCompleted)))
            {
                Stop();
                _port = StartAsync();
            }

            return _port;
        }
    }

    public void Dispose()
    {
        lock (_gate)
        {
            _disposed = true;
            Stop();
        }
    }

    private static int FreePort()
    {
        using var probe = new TcpListener(IPAddress.Loopback, 0);
        probe.Start();
        return ((IPEndPoint)probe.LocalEndpoint).Port;
    }

    private async Task<int> StartAsync()
    {
        var (port, output) = (FreePort(), new OutputTail());
        var program = Environment.GetEnvironmentVariable("JAVA_HOME") is { Length: > 0 } home ? Path.Combine(home, "bin", "java") : "java";
        ChildProcess java;
        try
        {
            java = _java = ChildProcess.Start(new ChildCommand([program, "-jar", jar, $"{port}"]), line =>
            {
                logger.ChildOutput("expansion service", line);
                output.Add(line);
            });
        }
        catch (Win32Exception error)
        {
            throw new StartupException($"{program} cannot be run. {Advice} {error.Message}", error);
        }

        for (var waited = Stopwatch.StartNew(); !java.Exit.IsCompleted && waited.Elapsed < StartTimeout; await Task.Delay(50))
        {
            try
            {
                using var probe = new TcpClient(AddressFamily.InterNetwork);
                await probe.ConnectAsync(IPAddress.Loopback, port);
                return port;
            }
            catch (SocketException)
            {
                // It is still starting.
            }
        }

        var ending = !java.Exit.IsCompleted ? $"It was not listening after {FlagValues.FormatDuration(StartTimeout)}."
            : await java.Exit == NotFound ? $"{program} cannot be run. {Advice}"
            : $"It exited with {ChildProcess.Status(await java.Exit)}.";
        lock (_gate)
        {
            Stop();
        }

        throw new StartupException(ending + output.Quote());
    }

    private void Stop()
    {
        _java?.StopAsync().ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing).GetAwaiter().GetResult();
        _java = null;
    }
}
