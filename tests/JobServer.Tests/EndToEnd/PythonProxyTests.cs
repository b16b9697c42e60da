using System.Net;
using System.Net.Sockets;
using JobServer.Testing;

namespace JobServer.Tests.EndToEnd;

/// <summary>Runs each test of <c>tests/pipelines/proxies.py</c>, which starts the proxy that the server's variables name.</summary>
public sealed class PythonProxyTests
{
    [SkippableTheory]
    [MemberData(nameof(PythonSdk.Tests), "proxies", MemberType = typeof(PythonSdk))]
    public async Task Passes(string test)
    {
        var port = FreePort();
        string[] unsetExemptions = ["-u", "no_proxy", "-u", "NO_PROXY", "-u", "no_grpc_proxy"];
        string[] launcher = ["env", .. unsetExemptions, $"http_proxy=http://127.0.0.1:{port}"];
        await using var server = await ServerProcess.StartThroughAsync(launcher);

        await PythonSdk.RunAsync(server, "proxies", test, $"{port}");
    }

    private static int FreePort()
    {
        using var listener = new TcpListener(IPAddress.Loopback, 0);
        listener.Start();
        return ((IPEndPoint)listener.LocalEndpoint).Port;
    }
}
