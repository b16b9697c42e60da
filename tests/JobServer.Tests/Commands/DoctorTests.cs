using System.Runtime.Versioning;
using System.Text.Json.Nodes;
using JobServer.Testing;
using JobServer.Tests.Server;

namespace JobServer.Tests.Commands;

/// <summary>Spark, Java and Docker are scripts here, and every port and folder is the test's own.</summary>
[UnsupportedOSPlatform("windows")]
public sealed class DoctorTests : IDisposable
{
    private readonly TempFolder _folder = new();

    public DoctorTests()
    {
        WriteScript("spark/bin/spark-submit", """
            echo '   /___/ .__/\_,_/_/ /_/\_\   version 4.0.1' >&2
            echo 'Using Scala version 2.13.16' >&2
            """);
        WriteScript("java/bin/java", """echo 'openjdk version "21.0.4" 2024-07-16' >&2""");
        WriteScript("docker", "echo 'Server: 28'");
    }

    public void Dispose() => _folder.Dispose();

    [Fact]
    public async Task A_sound_machine_passes_and_is_left_as_it_was()
    {
        var before = Directory.GetFileSystemEntries(_folder.Path);
        var report = await RunAsync(0);

        Assert.Matches(@"ok +Spark +4\.0\.1, at ", report);
        Assert.Matches(@"ok +Java +21\.0\.4", report);
        Assert.Matches("ok +Docker ", report);
        Assert.Contains("can run", report);
        Assert.Equal(before, Directory.GetFileSystemEntries(_folder.Path));
    }

    [Fact]
    public async Task What_only_some_jobs_need_is_a_warning()
    {
        WriteScript("docker", "echo 'Cannot connect to the daemon' >&2; exit 1");
        File.Delete(_folder["spark/bin/spark-submit"]);
        File.Delete(_folder["java/bin/java"]);
        var findings = await FindingsAsync(0);

        Assert.Matches("^warning .*no bin/spark-submit.*--spark-home", findings["Spark"]);
        Assert.Matches("^warning .*JAVA_HOME", findings["Java"]);
        Assert.Matches("^warning .*Cannot connect to the daemon.*LOOPBACK", findings["Docker"]);
    }

    [Fact]
    public async Task What_would_stop_the_server_or_all_its_jobs_is_a_problem_with_a_remedy()
    {
        await using var other = await TestServer.StartAsync();
        WriteScript("java/bin/java", """echo 'openjdk version "1.8.0_422"' >&2""");

        // The docker script serves as a file that is neither a folder nor a certificate.
        var findings = await FindingsAsync(
            1,
            "--engine=spark",
            $"--job-port={other.Host.Ports.Job.Port}",
            $"--data-dir={other.Host.Data.Path}",
            $"--artifacts-dir={_folder["docker/below"]}",
            $"--tls-cert={_folder["docker"]}");

        Assert.Matches("^problem .*1.8.0_422 is too old.*needs 17", findings["Java"]);
        Assert.Matches("^problem .*in use.*--job-port", findings["Job port"]);
        Assert.Matches("^problem Another server.*--data-dir", findings["Data folder"]);
        Assert.Matches("^problem .*is a file.*--artifacts-dir", findings["Artifacts folder"]);
        Assert.Matches("^problem .*no PEM certificate", findings["TLS"]);
    }

    /// <returns>For each check, its status, detail and remedy in one text.</returns>
    private async Task<Dictionary<string, string>> FindingsAsync(int expectedStatus, params string[] flags)
    {
        var report = JsonNode.Parse(await RunAsync(expectedStatus, [.. flags, "--json"]))!;
        return report["findings"]!.AsArray().ToDictionary(
            finding => $"{finding!["check"]}",
            finding => $"{finding!["status"]} {finding["detail"]} {finding["remedy"]}");
    }

    private Task<string> RunAsync(int expectedStatus, params string[] flags)
    {
        string[] args =
        [
            "doctor",
            "--job-host=127.0.0.1",
            "--job-port=0",
            "--artifact-port=0",
            "--expansion-port=-1",
            "--ui-port=0",
            $"--data-dir={_folder["data"]}",
            $"--spark-home={_folder["spark"]}",
            $"--docker-command={_folder["docker"]}",
            .. flags,
        ];
        return Cli.RunAsync(expectedStatus, args, new() { ["JAVA_HOME"] = _folder["java"] });
    }

    private void WriteScript(string name, string body)
    {
        Directory.CreateDirectory(Path.GetDirectoryName(_folder[name])!);
        File.WriteAllText(_folder[name], $"#!/bin/sh\n{body}\n");
        File.SetUnixFileMode(_folder[name], UnixFileMode.UserRead | UnixFileMode.UserWrite | UnixFileMode.UserExecute);
    }
}
