using JobServer.Testing.Sdk;

namespace JobServer.Testing;

/// <summary>The built server as a real process, on free ports and with folders of its own.</summary>
public sealed class ServerProcess : IAsyncDisposable
{
    private readonly string[] _flags;
    private readonly string[] _launcher;

    private ServerProcess(string[] launcher, string[] flags)
    {
        _launcher = launcher;
        _flags = flags;
    }

    /// <summary>The server beside the tests, unless <c>JOB_SERVER_UNDER_TEST</c> names another, such as the native build.</summary>
    public static string Executable =>
        Environment.GetEnvironmentVariable("JOB_SERVER_UNDER_TEST") ?? Path.Combine(AppContext.BaseDirectory, "beam-job-server");

    /// <summary>Holds the server's <c>data</c>, <c>artifacts</c> and <c>tmp</c> folders.</summary>
    public TempFolder Folder { get; } = new();

    public TestProcess Child { get; private set; } = null!;

    /// <summary>The address of the Job API, as <c>host:port</c>.</summary>
    public string Address { get; private set; } = "";

    public Uri Ui { get; private set; } = null!;

    public JobClient Client { get; private set; } = null!;

    /// <param name="flags">Further flags. Each replaces the default of its name.</param>
    public static Task<ServerProcess> StartAsync(params string[] flags) => StartThroughAsync([], flags);

    /// <param name="launcher">A command that ends by executing its further arguments.</param>
    public static async Task<ServerProcess> StartThroughAsync(string[] launcher, params string[] flags)
    {
        var server = new ServerProcess(launcher, flags);
        await server.LaunchAsync();
        server.Client = await JobClient.ConnectAsync(server.Address);
        return server;
    }

    /// <summary>Ends the server with a signal, and starts another on the same folders, with new ports.</summary>
    public async Task RestartAsync(string signal = "KILL")
    {
        Child.Signal(signal);
        await Child.WaitAsync();
        Child.Dispose();
        await LaunchAsync();
        Client.Redial(Address);
    }

    public async ValueTask DisposeAsync()
    {
        Child.Dispose();
        await Client.DisposeAsync();
        Folder.Dispose();
    }

    private static string NameOf(string flag) => flag.Split('=')[0];

    private async Task LaunchAsync()
    {
        string[] defaults =
        [
            "--job-port=0",
            "--artifact-port=0",
            "--expansion-port=0",
            "--ui-port=0",
            $"--data-dir={Folder["data"]}",
            $"--artifacts-dir={Folder["artifacts"]}",
        ];
        var givenNames = _flags.Select(NameOf).ToHashSet();
        var remainingDefaults = defaults.Where(flag => !givenNames.Contains(NameOf(flag)));
        string[] command = [.. _launcher, Executable, .. remainingDefaults, .. _flags];

        var variables = Tools.Variables;
        variables["TMPDIR"] = Directory.CreateDirectory(Folder["tmp"]).FullName;
        Child = new TestProcess(command[0], command[1..], variables);
        try
        {
            var jobPort = await Child.WaitForAsync(@"Job API listening on .*:(\d+)");
            var uiPort = await Child.WaitForAsync(@"Web UI listening on .*:(\d+)");
            Address = $"127.0.0.1:{jobPort}";
            Ui = new Uri($"http://127.0.0.1:{uiPort}/");
        }
        catch
        {
            Child.Dispose();
            throw;
        }
    }
}
