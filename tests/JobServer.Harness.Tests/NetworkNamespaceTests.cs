namespace JobServer.Harness.Tests;

public class NetworkNamespaceTests
{
    [SkippableFact]
    public async Task A_pool_in_another_network_namespace_works_through_the_bind_address()
    {
        // From the range that is set aside for tests of networks, and different for runs side by side.
        var unique = Environment.ProcessId % (1 << 14);
        var (name, near, far) = ($"bjs{unique}", $"198.18.{unique >> 6}.{((unique & 63) << 2) + 1}", $"198.18.{unique >> 6}.{((unique & 63) << 2) + 2}");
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
            using var pool = new TestProcess("ip", ["netns", "exec", name, Scripted.BootProgram, $"--pool={far}:0"], new() { ["no_proxy"] = near });
            var external = Scripted.External(await pool.WaitForAsync(@"listening on (\S+)"));

            await using var rig = await Rig.StartAsync(settings: new() { BindHost = near });
            rig.Environment = external.Clone();
            rig.Stage("library", RandomBytes(1, 100_000));
            await AssertCopiesAsync(await rig.LeaseAsync(), count: 100, size: 50_000);

            // The default, loopback, is another place over there.
            await using var unreachable = await Rig.StartAsync();
            unreachable.Environment = external;
            var lease = unreachable.LeaseAsync();
            await pool.WaitForAsync("A worker failed");
            unreachable.Time.Advance(TimeSpan.FromMinutes(5));
            Assert.Matches($"{unreachable.Server.Address}.*--fn-api-host", await FailsAsync(Kind.Fatal, lease));
        }
        finally
        {
            await ShellAsync($"ip netns delete {name}");
        }
    }

    private static async Task<bool> ShellAsync(string script)
    {
        using var shell = new TestProcess("sh", ["-ec", script]);
        return await shell.WaitAsync() == 0;
    }
}
