using System.Net;
using System.Net.Sockets;
using JobServer.Configuration;
using JobServer.History;
using JobServer.Hosting;
using JobServer.Testing;
using static JobServer.Tests.Server.TestServer;

namespace JobServer.Tests.Server;

/// <summary>Ports and folders, when several servers share a machine.</summary>
public sealed class StartTests : IDisposable
{
    private static readonly string[] AnyPorts = ["--job-host=127.0.0.1", "--job-port=0", "--artifact-port=0", "--expansion-port=0", "--ui-port=0"];

    private readonly TempFolder _root = new();
    private readonly RecordedLog _log = new();
    private readonly TcpListener _other = new(IPAddress.Loopback, 0);

    public StartTests() => _other.Start();

    private int Taken => ((IPEndPoint)_other.LocalEndpoint).Port;

    [Theory]
    [InlineData("--job-port")]
    [InlineData("--artifact-port")]
    [InlineData("--expansion-port")]
    [InlineData("--ui-port")]
    public void A_chosen_port_that_is_taken_is_an_error_that_names_its_flag(string flag) => Assert.Equal(
        $"Port {Taken} is in use. Stop what listens there, or give another {flag}; 0 picks a free one.",
        Assert.Throws<StartupException>(() => new Listeners(Settings([.. AnyPorts, $"{flag}={Taken}"]), _log.CreateLogger("JobServer"))).Message);

    [Fact]
    public void Default_ports_that_are_taken_give_way_and_say_so()
    {
        var settings = Settings(["--job-port=0"]);
        Flag<int>[] flags = [Flags.ArtifactPort, Flags.ExpansionPort, Flags.UiPort];
        Array.ForEach(flags, flag => settings.SetDefault(flag, Taken));
        using var listeners = new Listeners(settings, _log.CreateLogger("JobServer"));
        Assert.Same(listeners.Job, listeners.Artifact);
        Assert.Equal(4, listeners.All.Select(listener => listener.Port).Append(Taken).Distinct().Count());
        Assert.Contains($"Port {Taken}, the default of --ui-port, is in use. Using port {listeners.Ui!.Port} in its place.", _log.Text);
    }

    [Fact]
    public void A_default_job_port_that_is_taken_does_not_give_way()
    {
        var settings = Settings([]);
        settings.SetDefault(Flags.JobPort, Taken);
        Assert.Contains("--job-port", Assert.Throws<StartupException>(() => new Listeners(settings, _log.CreateLogger("JobServer"))).Message);
    }

    [Fact]
    public void Negative_ports_turn_the_UI_and_expansion_off()
    {
        using var listeners = new Listeners(Settings([.. AnyPorts, "--ui-port=-1", "--expansion-port", "-5"]), _log.CreateLogger("JobServer"));
        Assert.Equal([listeners.Job, listeners.Artifact], listeners.All);
    }

    [Fact]
    public void Each_job_port_has_a_default_data_folder_that_lasts()
    {
        using (DataFolder first = Open(), second = Open("--job-port=8199"))
        {
            Assert.Equal((_root["8099"], _root["8199"]), (first.Path, second.Path));
        }

        Assert.True(File.Exists(_root["8099/history.db"]));
    }

    [Fact]
    public void Servers_that_Python_starts_get_folders_that_go_with_them()
    {
        string[] flags = ["--job-port", "40001", "--artifact-port", "0", "--expansion-port", "0"];
        var killed = Directory.CreateDirectory(_root["beam-job-server-temp-killed"]).FullName;
        File.WriteAllText(Path.Combine(killed, "server.pid"), "1");
        using (DataFolder first = Open(flags), second = Open(flags))
        {
            Assert.Equal(new[] { first.Path, second.Path }.Order(), Directory.GetDirectories(_root.Path).Order());
        }

        Assert.Empty(Directory.GetFileSystemEntries(_root.Path));
    }

    [Fact]
    public void A_default_data_folder_that_cannot_be_used_gives_way_and_says_so()
    {
        using DataFolder first = Open(), second = Open();
        Assert.True(second.IsTemporary);
        Assert.Contains($"Cannot use the default data folder {first.Path}: another server", _log.Text);
    }

    [Fact]
    public async Task A_folder_that_cannot_be_made_is_an_error_that_names_its_flag()
    {
        File.WriteAllText(_root["file"], "");
        foreach (var flag in new[] { "--data-dir", "--artifacts-dir" })
        {
            Assert.Contains(flag, (await Assert.ThrowsAsync<StartupException>(() => StartAsync($"{flag}={_root["file/below"]}"))).Message);
        }
    }

    public void Dispose()
    {
        _other.Dispose();
        _log.Dispose();
        _root.Dispose();
    }

    private DataFolder Open(params string[] flags) => DataFolder.Open(Settings(flags), _root.Path, _log.CreateLogger("JobServer"));
}
