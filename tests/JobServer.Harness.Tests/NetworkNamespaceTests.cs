namespace JobServer.Harness.Tests;

/// <summary>A worker pool that cannot reach the worker by loopback.</summary>
public class NetworkNamespaceTests
{
    [SkippableFact]
    public async Task A_pool_in_another_network_namespace_works_through_the_bind_address()
    {
        // The addresses are a /30 of 198.18.0.0/16, which is set aside for tests. The process id keeps runs side by side apart.
        var subnet = Environment.ProcessId % (1 << 14);
        var name = $"bjs{subnet}";
        var near = AddressIn(subnet, host: 1);
        var far = AddressIn(subnet, host: 2);
        Skip.IfNot(await ShellAsync($"ip netns add {name}"), "Making a network namespace needs root and iproute2.");
        try
        {
            Skip.IfNot(
                await ShellAsync($"""
                    ip link add {name} type veth peer name eth0 netns {name}
                    ip addr add {near}/30 dev {name}; ip link set {name} up
                    ip -n {name} addr add {far}/30 dev eth0; ip -n {name} link set eth0 up; ip -n {name} link set lo up
                    """),
                "This kernel cannot make a veth pair.");
            using var pool = new TestProcess(
                "ip", ["netns", "exec", name, Scripted.BootProgram, $"--pool={far}:0"], new() { ["no_proxy"] = near });
            var external = Scripted.External(await pool.WaitForAsync(@"listening on (\S+)"));

            await using var fixture = await FnApiFixture.StartAsync(settings: new() { BindHost = near });
            fixture.Environment = external.Clone();
            fixture.Stage("library", RandomBytes(1, 100_000));
            await AssertCopiesAsync(await fixture.LeaseAsync(), count: 100, size: 50_000);

            // By default the Fn API listens on loopback, which the other namespace cannot reach.
            await using var unreachable = await FnApiFixture.StartAsync();
            unreachable.Environment = external;
            var lease = unreachable.LeaseAsync();
            await pool.WaitForAsync("A worker failed");
            unreachable.Time.Advance(TimeSpan.FromMinutes(5));
            Assert.Matches($"{unreachable.Server.Address}.*--fn-api-host", await AssertFailsAsync(Kind.Fatal, lease));
        }
        finally
        {
            await ShellAsync($"ip netns delete {name}");
        }
    }

    private static string AddressIn(int subnet, int host)
    {
        var offset = (subnet * 4) + host;
        return $"198.18.{offset / 256}.{offset % 256}";
    }

    private static async Task<bool> ShellAsync(string script)
    {
        using var shell = new TestProcess("sh", ["-ec", script]);
        return await shell.WaitAsync() == 0;
    }
}
