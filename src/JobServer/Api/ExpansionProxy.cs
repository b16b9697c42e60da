using System.ComponentModel;
using System.Diagnostics;
using System.Net;
using System.Net.Sockets;
using Grpc.Core;
using JobServer.Configuration;
using JobServer.Hosting;
using JobServer.Jobs;
using Microsoft.AspNetCore.Http;
using Microsoft.Extensions.Logging;

namespace JobServer.Api;

/// <summary>
/// Passes every call on the expansion port to the Java service of <c>--expansion-jar</c>, which also serves the artifacts
/// of what it expands. The JVM starts at the first call, and again after it has died.
/// </summary>
internal sealed class ExpansionProxy(string jar, ILogger logger) : IDisposable
{
    private const int KeptLines = 20;

    private static readonly TimeSpan StartTimeout = TimeSpan.FromMinutes(2);

    private readonly Lock _gate = new();
    private readonly HttpMessageInvoker _client = new(new SocketsHttpHandler { UseProxy = false });
    private readonly Queue<string> _output = [];
    private Process? _java;
    private Task<int>? _port;
    private bool _disposed;

    public async Task ForwardAsync(HttpContext context)
    {
        try
        {
            var target = new UriBuilder("http", "127.0.0.1", await PortAsync().WaitAsync(context.RequestAborted), context.Request.Path.ToUriComponent()).Uri;
            using var request = new HttpRequestMessage(HttpMethod.Post, target)
            {
                Version = HttpVersion.Version20,
                VersionPolicy = HttpVersionPolicy.RequestVersionExact,
                Content = new StreamContent(context.Request.Body) { Headers = { ContentType = new("application/grpc") } },
                Headers = { TE = { new("trailers") } },
            };
            foreach (var (name, values) in context.Request.Headers.Where(header => header.Key.StartsWith("grpc-", StringComparison.OrdinalIgnoreCase)))
            {
                request.Headers.TryAddWithoutValidation(name, (string?)values);
            }

            using var response = await _client.SendAsync(request, context.RequestAborted);
            context.Response.StatusCode = (int)response.StatusCode;
            context.Response.ContentType = "application/grpc";
            foreach (var (name, values) in response.Headers.NonValidated)
            {
                context.Response.Headers[name] = values.ToString();
            }

            await response.Content.CopyToAsync(context.Response.Body, context.RequestAborted);
            foreach (var (name, values) in response.TrailingHeaders.NonValidated)
            {
                context.Response.AppendTrailer(name, values.ToString());
            }
        }
        catch (Exception error) when (error is StartupException or HttpRequestException && !context.Response.HasStarted)
        {
            var problem = $"The expansion service in {jar} ({Flags.ExpansionJar}) did not answer: {error.Message}";
            logger.ExpansionFailed(problem);
            Statuses.Refuse(context.Response, StatusCode.FailedPrecondition, Texts.Shorten(problem, 2000));
        }
    }

    public void Dispose()
    {
        lock (_gate)
        {
            _disposed = true;
            StopJava();
            _client.Dispose();
        }
    }

    private static int FreePort()
    {
        using var probe = new TcpListener(IPAddress.Loopback, 0);
        probe.Start();
        return ((IPEndPoint)probe.LocalEndpoint).Port;
    }

    private Task<int> PortAsync()
    {
        lock (_gate)
        {
            ObjectDisposedException.ThrowIf(_disposed, this);
            if (_port is null || (_port.IsCompleted && (!_port.IsCompletedSuccessfully || _java!.HasExited)))
            {
                StopJava();
                _port = StartAsync();
            }

            return _port;
        }
    }

    private async Task<int> StartAsync()
    {
        var number = FreePort();
        var program = Environment.GetEnvironmentVariable("JAVA_HOME") is { Length: > 0 } home ? Path.Combine(home, "bin", "java") : "java";
        Process process;
        try
        {
            process = _java = Process.Start(new ProcessStartInfo(program, ["-jar", jar, $"{number}"]) { RedirectStandardOutput = true, RedirectStandardError = true })!;
        }
        catch (Win32Exception error)
        {
            throw new StartupException($"{program} cannot be run. Install Java, or set JAVA_HOME. {error.Message}", error);
        }

        process.OutputDataReceived += Remember;
        process.ErrorDataReceived += Remember;
        process.BeginOutputReadLine();
        process.BeginErrorReadLine();
        for (var waited = Stopwatch.StartNew(); !process.HasExited && waited.Elapsed < StartTimeout; await Task.Delay(50))
        {
            try
            {
                using var probe = new TcpClient(AddressFamily.InterNetwork);
                await probe.ConnectAsync(IPAddress.Loopback, number);
                return number;
            }
            catch (SocketException)
            {
                // It is still starting.
            }
        }

        var ending = process.HasExited ? $"It exited with status {process.ExitCode}" : $"It was not listening after {FlagValues.FormatDuration(StartTimeout)}";
        process.Kill(entireProcessTree: true);
        await process.WaitForExitAsync();
        lock (_output)
        {
            throw new StartupException($"{ending}. Its last output:\n{string.Join('\n', _output)}");
        }
    }

    private void Remember(object sender, DataReceivedEventArgs line)
    {
        if (line.Data is not null)
        {
            logger.ChildOutput("expansion service", line.Data);
            lock (_output)
            {
                _output.Enqueue(line.Data);
                if (_output.Count > KeptLines)
                {
                    _output.Dequeue();
                }
            }
        }
    }

    private void StopJava()
    {
        _java?.Kill(entireProcessTree: true);
        _java?.WaitForExit(TimeSpan.FromSeconds(5));
        _java?.Dispose();
        _java = null;
    }
}
