using System.Runtime.Versioning;
using JobServer.Testing;

namespace JobServer.Tests.Scripts;

/// <summary>How <c>scripts/install</c> keeps its cache. A script takes the place of micromamba, so nothing is downloaded.</summary>
[UnsupportedOSPlatform("windows")]
public sealed class InstallTests : IDisposable
{
    private readonly TempFolder _folder = new();

    public InstallTests()
    {
        // The stand-in writes a spark-submit that names the install. Then it waits for the file that FINISH names, and exits with
        // the status in that file, so a test decides when and how each install ends.
        var micromamba = Path.Combine(Directory.CreateDirectory(_folder["bin"]).FullName, "micromamba");
        File.WriteAllText(micromamba, """
            #!/bin/sh
            while [ "$1" != --prefix ]; do shift; done
            mkdir -p "$2/lib/pyspark/bin"
            echo "$FINISH" >"$2/lib/pyspark/bin/spark-submit"
            chmod +x "$2/lib/pyspark/bin/spark-submit"
            echo "half done"
            until [ -s "$FINISH" ]; do sleep 0.05; done
            exit "$(cat "$FINISH")"
            """);
        File.SetUnixFileMode(micromamba, UnixFileMode.UserRead | UnixFileMode.UserExecute);
    }

    private string Cache => _folder["my cache/beam-job-server"];

    public void Dispose() => _folder.Dispose();

    [Fact]
    public async Task An_install_that_is_killed_is_never_used()
    {
        // Disposing of the process kills it.
        using (var killed = Install("killed", "spark3"))
        {
            await killed.WaitForAsync("half done");
        }

        using var find = Install("unused", "--find", "spark3");
        Assert.Equal(1, await find.WaitAsync());

        using var next = Install("next", "spark3");
        Assert.Equal("next", await FinishAsync(next, "next"));
    }

    [Fact]
    public async Task An_install_that_fails_leaves_nothing()
    {
        await File.WriteAllTextAsync(_folder["failing"], "3");
        using var failing = Install("failing", "spark3");
        Assert.Equal(3, await failing.WaitAsync());
        Assert.Empty(Directory.GetFileSystemEntries(Cache));
    }

    [Fact]
    public async Task Of_two_installs_at_once_the_first_to_finish_is_kept()
    {
        using var slow = Install("slow", "spark3");
        await slow.WaitForAsync("half done");
        using var quick = Install("quick", "spark3");

        Assert.Equal("quick", await FinishAsync(quick, "quick"));
        Assert.Equal("quick", await FinishAsync(slow, "slow"));
        Assert.Single(new DirectoryInfo(Cache).GetDirectories(), folder => folder.LinkTarget is null);
    }

    /// <summary>Starts scripts/install, which waits until the file of this name is written.</summary>
    private TestProcess Install(string name, params string[] arguments) => new(
        Path.Combine(Repository.Root, "scripts", "install"),
        arguments,
        new()
        {
            ["PATH"] = $"{_folder["bin"]}:{Environment.GetEnvironmentVariable("PATH")}",
            ["XDG_CACHE_HOME"] = _folder["my cache"],
            ["FINISH"] = _folder[name],
        });

    /// <summary>Lets an install succeed.</summary>
    /// <returns>The name of the install that made the Spark whose home it printed.</returns>
    private async Task<string> FinishAsync(TestProcess install, string name)
    {
        await File.WriteAllTextAsync(_folder[name], "0");
        Assert.True(await install.WaitAsync() == 0, install.Output);
        var home = await install.WaitForAsync("(?m)^(/.*/home)$");
        var madeBy = await File.ReadAllTextAsync(Path.Combine(home, "bin", "spark-submit"));
        return Path.GetFileName(madeBy.Trim());
    }
}
