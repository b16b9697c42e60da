using System.Net;
using System.Net.Sockets;
using JobServer.Harness.Environments;

namespace JobServer.Harness.Tests;

/// <summary>A proxy in a harness's variables must not come between it and the Fn API, and must stay for the job's own traffic.</summary>
public class ProxyTests
{
    [Theory]
    [InlineData("127.0.0.1:1", "no_proxy=a", "")]
    [InlineData("127.0.0.1:1", "http_proxy=", "")]
    [InlineData("127.0.0.1:1", "http_proxy=p", "no_grpc_proxy=127.0.0.1")]
    [InlineData("127.0.0.1:1", "https_proxy=p no_proxy=a,.b", "no_grpc_proxy=a,.b,127.0.0.1")]
    [InlineData("127.0.0.1:1", "grpc_proxy=p no_proxy=a no_grpc_proxy=b", "no_grpc_proxy=b,127.0.0.1")]
    [InlineData("[::1]:1", "HTTP_PROXY=p", "no_grpc_proxy=::1")]
    [InlineData("node:1", "HTTPS_PROXY=p", "no_grpc_proxy=node NO_PROXY=node:1")]
    [InlineData("node:1", "https_proxy=p no_proxy=a", "no_grpc_proxy=a,node no_proxy=a,node:1")]
    [InlineData("node:1", "https_proxy=p no_proxy=a NO_PROXY=b", "no_grpc_proxy=a,node NO_PROXY=b,node:1")]
    [InlineData("node:1", "https_proxy=p no_proxy=*", "no_grpc_proxy=*,node")]
    public void Only_the_lists_that_gRPC_reads_are_extended(string address, string variables, string expected)
    {
        var given = variables.Split(' ').Select(pair => pair.Split('=')).ToDictionary(pair => pair[0], pair => pair[1]);

        var changes = ProxyBypass.Variables(address, given.GetValueOrDefault);

        Assert.Equal(expected, string.Join(' ', changes.Select(change => $"{change.Key}={change.Value}")));
    }

    [Fact]
    public async Task The_variables_of_a_process_environment_count_before_the_workers()
    {
        await using var fixture = await FnApiFixture.StartAsync(variables: new() { ["no_proxy"] = "worker.invalid" });
        var script = fixture.WriteScript("boot", """
            printf '%s\n' "$grpc_proxy" "$no_proxy" "$no_grpc_proxy" > seen
            exec "$BOOT" "$@"
            """);
        fixture.Environment = Scripted.Process(script, new() { ["grpc_proxy"] = "http://proxy.invalid", ["no_proxy"] = "job.invalid" });

        await fixture.LeaseAsync();

        Assert.Equal(["http://proxy.invalid", "job.invalid", "job.invalid,127.0.0.1"], await fixture.WaitForLinesAsync("seen", 3));
    }

    [Theory]
    [InlineData(Sdk.Python, true, "localhost:")]
    [InlineData(Sdk.TypeScript, true, "localhost:")]
    [InlineData(Sdk.Python, false, "127.0.0.1:")]
    [InlineData(Sdk.Java, true, "127.0.0.1:")]
    public async Task A_loopback_harness_dials_the_name_that_its_client_did(Sdk sdk, bool dialledLocalhost, string expected)
    {
        await using var fixture = await FnApiFixture.StartAsync(sdk);
        fixture.Job.Harness.ClientDialledLocalhost = dialledLocalhost;

        var (_, fake) = await fixture.ConnectAsync();

        Assert.StartsWith(expected, fake.Start.ControlEndpoint.Url);
    }

    [Fact]
    public async Task No_other_program_can_listen_where_localhost_may_lead_first()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        var port = IPEndPoint.Parse(fixture.Server.Address).Port;

        Assert.Throws<SocketException>(() =>
        {
            using var other = new TcpListener(IPAddress.IPv6Loopback, port);
            other.Start();
        });
    }

    [Fact]
    public async Task The_warning_about_a_pools_silent_harness_names_the_exemption()
    {
        await using var fixture = await FnApiFixture.StartAsync();
        _ = fixture.LeaseAsync();

        await fixture.AdvanceUntilAsync(() => fixture.HasLogged("Still waiting"), stepSeconds: 30);

        Assert.Contains("add 127.0.0.1 to its no_proxy", fixture.Logs.First(line => line.Text.Contains("Still waiting")).Text);
    }
}
