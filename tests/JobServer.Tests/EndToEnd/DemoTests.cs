using System.Text;
using System.Text.RegularExpressions;
using JobServer.Testing;

namespace JobServer.Tests.EndToEnd;

/// <summary>Runs scripts/demo. It builds the server and the examples, so no other test may be running them at the time.</summary>
[CollectionDefinition(nameof(DemoTests), DisableParallelization = true)]
[Collection(nameof(DemoTests))]
public sealed class DemoTests : IDisposable
{
    private readonly TempFolder _folder = new();

    public void Dispose() => _folder.Dispose();

    [SkippableFact]
    public async Task Counts_a_UTF16_file_whose_name_looks_like_a_flag_and_a_pattern()
    {
        const string Name = "-my [draft] *é.txt.gz";
        await File.WriteAllTextAsync(_folder[Name], "It's so, so so.\r\nSo it's said", Encoding.Unicode);

        using var demo = StartDemo([Name], new() { ["PYTHON"] = Tools.Python });

        Assert.Equal(["so: 3", "It's: 1", "So: 1", "it's: 1", "said: 1"], await demo.CountsAsync());
        Assert.Contains("with Beam's Python SDK", demo.Output);
    }

    [SkippableFact]
    public async Task Counts_a_real_text_on_Spark()
    {
        var path = Path.Combine(Repository.Root, "docs", "architecture.md");
        var expected = TopTenWords(await File.ReadAllTextAsync(path));

        using var demo = StartDemo(["--spark", path], new() { ["PYTHON"] = Tools.Python, ["SPARK_HOME"] = Tools.Spark });

        Assert.Equal(expected, await demo.CountsAsync());
        Assert.Matches(@"Engine: Spark [\d.]+ on local", demo.Output);
    }

    [SkippableFact]
    public async Task Uses_the_TypeScript_SDK_when_the_Python_SDK_cannot_be_installed()
    {
        RealSdks.RequireTypeScript();
        await File.WriteAllTextAsync(_folder["text"], "b a b");

        // This Python always fails, and no other can be installed, because the cache folder would have to be inside a file.
        using var demo = StartDemo(["text"], new() { ["PYTHON"] = "false", ["XDG_CACHE_HOME"] = _folder["text"] });

        Assert.Equal(["b: 2", "a: 1"], await demo.CountsAsync());
        Assert.Contains("with Beam's TypeScript SDK", demo.Output);
    }

    [Fact]
    public async Task Refuses_a_SPARK_HOME_that_holds_no_Spark()
    {
        await File.WriteAllTextAsync(_folder["text"], "word");

        using var demo = StartDemo(["text", "--spark"], new() { ["SPARK_HOME"] = _folder.Path });

        Assert.Equal(1, await demo.WaitAsync());
        Assert.Contains("has no bin/spark-submit", demo.Output);
    }

    [Theory]
    [InlineData("absent", "There is no file named 'absent'")]
    [InlineData(".", "is a folder")]
    [InlineData("unmarked", "ENCODING=UTF-16LE")]
    public async Task Refuses_what_it_cannot_read(string name, string reason)
    {
        await File.WriteAllBytesAsync(_folder["unmarked"], Encoding.Unicode.GetBytes("no byte-order mark"));

        using var demo = StartDemo([name], []);

        Assert.Equal(1, await demo.WaitAsync());
        Assert.Contains(reason, demo.Output);
    }

    private static IEnumerable<string> TopTenWords(string text) => Regex.Matches(text, "[A-Za-z']+")
        .CountBy(word => word.Value)
        .OrderByDescending(count => count.Value)
        .ThenBy(count => count.Key, StringComparer.Ordinal)
        .Take(10)
        .Select(count => $"{count.Key}: {count.Value}");

    private TestProcess StartDemo(string[] arguments, Dictionary<string, string?> variables) =>
        new(Path.Combine(Repository.Root, "scripts/demo"), arguments, variables, _folder.Path);
}
