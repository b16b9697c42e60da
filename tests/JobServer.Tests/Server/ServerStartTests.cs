using System.Net;
using System.Net.Sockets;
using JobServer.Configuration;
using JobServer.History;
using JobServer.Hosting;
using JobServer.Testing;
using static JobServer.Tests.Server.TestServer;

namespace JobServer.Tests.Server;

/// <summary>How a server chooses its ports and folders when several servers share a machine.</summary>
public sealed class ServerStartTests : IDisposable
{
    private readonly TempFolder _root = new();
    private readonly RecordedLog _log = new();
    private readonly TcpListener _otherProgram = new(IPAddress.Loopback, 0);

    public ServerStartTests() => _otherProgram.Start();

    private int TakenPort => ((IPEndPoint)_otherProgram.LocalEndpoint).Port;

    [Theory]
    [InlineData("--job-port")]
    [InlineData("--artifact-port")]
    [InlineData("--expansion-port")]
    [InlineData("--ui-port")]
    public void A_chosen_port_that_is_taken_is_an_error_that_names_its_flag(string flag)
    {
        var settings = Settings([.. FreePortFlags, $"{flag}={TakenPort}"]);

        var error = Assert.Throws<StartupException>(() => BindPorts(settings));

        Assert.Equal($"Port {TakenPort} is in use. Stop what listens there, or give another {flag}; 0 picks a free one.", error.Message);
    }

    [Fact]
    public void Default_ports_that_are_taken_are_replaced_with_a_warning()
    {
        var settings = Settings(["--job-port=0"]);
        settings.SetDefault(Flags.ArtifactPort, TakenPort);
        settings.SetDefault(Flags.ExpansionPort, TakenPort);
        settings.SetDefault(Flags.UiPort, TakenPort);

        using var ports = BindPorts(settings);

        Assert.Same(ports.Job, ports.Artifact);
        Assert.Equal(4, ports.All.Select(bound => bound.Port).Append(TakenPort).Distinct().Count());
        Assert.Contains($"Port {TakenPort}, the default of --ui-port, is in use. Using port {ports.Ui!.Port} in its place.", _log.Text);
    }

    [Fact]
    public void A_default_job_port_that_is_taken_is_not_replaced()
    {
        var settings = Settings([]);
        settings.SetDefault(Flags.JobPort, TakenPort);

        var error = Assert.Throws<StartupException>(() => BindPorts(settings));

        Assert.Contains("--job-port", error.Message);
    }

    [Fact]
    public void Negative_ports_turn_the_UI_and_expansion_off()
    {
        using var ports = BindPorts(Settings([.. FreePortFlags, "--ui-port=-1", "--expansion-port", "-5"]));

        Assert.Equal([ports.Job, ports.Artifact], ports.All);
    }

    [Fact]
    public void Each_job_port_has_a_default_data_folder_that_lasts()
    {
        using (var first = OpenDataFolder())
        using (var second = OpenDataFolder("--job-port=8199"))
        {
            Assert.Equal(_root["8099"], first.Path);
            Assert.Equal(_root["8199"], second.Path);
        }

        Assert.True(File.Exists(_root["8099/history.db"]));
    }

    [Fact]
    public void Servers_that_Python_starts_get_temporary_folders_and_remove_that_of_a_killed_one()
    {
        string[] flags = ["--job-port", "40001", "--artifact-port", "0", "--expansion-port", "0"];
        var killed = Directory.CreateDirectory(_root["beam-job-server-temp-killed"]).FullName;
        File.WriteAllText(Path.Combine(killed, "server.pid"), "1");

        using (var first = OpenDataFolder(flags))
        using (var second = OpenDataFolder(flags))
        {
            Assert.Equal(new[] { first.Path, second.Path }.Order(), Directory.GetDirectories(_root.Path).Order());
        }

        Assert.Empty(Directory.GetFileSystemEntries(_root.Path));
    }

    [Fact]
    public void A_default_data_folder_that_cannot_be_used_is_replaced_with_a_warning()
    {
        using var first = OpenDataFolder();
        using var second = OpenDataFolder();

        Assert.True(second.IsTemporary);
        Assert.Contains($"Cannot use the default data folder {first.Path}: another server", _log.Text);
    }

    [Theory]
    [InlineData("--data-dir")]
    [InlineData("--artifacts-dir")]
    public async Task A_folder_that_cannot_be_made_is_an_error_that_names_its_flag(string flag)
    {
        File.WriteAllText(_root["file"], "");

        var error = await Assert.ThrowsAsync<StartupException>(() => StartAsync($"{flag}={_root["file/below"]}"));

        Assert.Contains(flag, error.Message);
    }

    public void Dispose()
    {
        _otherProgram.Dispose();
        _log.Dispose();
        _root.Dispose();
    }

    private ServerPorts BindPorts(ServerSettings settings) => new(settings, _log.CreateLogger("JobServer"));

    private DataFolder OpenDataFolder(params string[] flags) =>
        DataFolder.Open(Settings(flags), _root.Path, _log.CreateLogger("JobServer"));
}
