using System.Net;
using System.Net.Sockets;
using System.Text.RegularExpressions;
using JobServer.Testing;
using JobServer.Tests.EndToEnd;

namespace JobServer.Tests.Manual;

/// <summary>Runs the commands of docs/getting-started.md. They build the server, so no other test may run meanwhile.</summary>
[Collection(nameof(DemoTests))]
public sealed class GettingStartedTests : IDisposable
{
    private static readonly string[] PortsOnThePage = ["7077", "8099", "8096"];

    /// <summary>The page stops what it started only if it gets to its end.</summary>
    private const string StopLeftoversOnExit = "trap 'kill $(jobs -p) 2> /dev/null || true; wait' EXIT\n";

    private readonly TempFolder _folder = new();

    public void Dispose() => _folder.Dispose();

    [SkippableFact]
    public async Task The_commands_count_the_words_of_the_readme_on_a_standalone_cluster()
    {
        var page = await File.ReadAllTextAsync(Path.Combine(Repository.Root, "docs", "getting-started.md"));
        var commands = WithFreePorts(ShellBlocksOf(page));
        var variables = Tools.Variables;
        variables["PYTHON"] = Tools.Python;
        variables["SPARK_HOME"] = Tools.Spark;
        variables["TMPDIR"] = _folder.Path;
        variables["XDG_STATE_HOME"] = _folder["state"];

        using var shell = new TestProcess("bash", ["-eu", "-c", StopLeftoversOnExit + commands], variables, Repository.Root);
        var status = await shell.WaitAsync();

        Assert.True(status == 0, shell.Output);
        Assert.Contains("DONE", shell.Output);
        Assert.Matches(@"Spark [\d.]+ on spark://127\.0\.0\.1", shell.Output);
        var written = Directory.GetFiles(_folder.Path, "counts-*", SearchOption.AllDirectories).SelectMany(File.ReadLines);
        Assert.Equal(WordCountsOfTheReadme().Order(StringComparer.Ordinal), written.Order(StringComparer.Ordinal));
    }

    private static string ShellBlocksOf(string page)
    {
        var blocks = Regex.Matches(page, "^```sh\n(.*?)^```", RegexOptions.Multiline | RegexOptions.Singleline);
        return string.Concat(blocks.Select(block => block.Groups[1].Value));
    }

    /// <summary>The usual ports may belong to a server that the developer is running.</summary>
    private static string WithFreePorts(string commands)
    {
        var listeners = PortsOnThePage.ToDictionary(port => port, _ => new TcpListener(IPAddress.Loopback, 0));
        foreach (var (port, listener) in listeners)
        {
            listener.Start();
            commands = Regex.Replace(commands, $@"\b{port}\b", $"{((IPEndPoint)listener.LocalEndpoint).Port}");
        }

        // They are closed only now, so that no two get the same port.
        foreach (var listener in listeners.Values)
        {
            listener.Dispose();
        }

        return commands;
    }

    /// <summary>The pattern is that of the page's pipeline.</summary>
    private static IEnumerable<string> WordCountsOfTheReadme()
    {
        var words = Regex.Matches(File.ReadAllText(Path.Combine(Repository.Root, "README.md")), @"[\w']+");
        return words.CountBy(word => word.Value).Select(count => $"{count.Key}: {count.Value}");
    }
}
