using JobServer.Testing;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class RealSdksOnEmbedded(EmbeddedServer server) : RealSdkTests(server)
{
    [SkippableFact]
    public async Task TypeScript_counts_more_distinct_words_than_fit_in_a_message()
    {
        using var folder = new TempFolder();
        var words = Enumerable.Range(0, 25_000).Select(n => string.Concat($"{n:D60}".Select(digit => (char)(digit - '0' + 'a')))).ToList();
        await File.WriteAllLinesAsync(folder["text"], [.. words, words[^1]]);
        using var example = RealSdks.Node("examples/typescript/dist/wordcount.js", folder["text"], Server.Address);
        Assert.Equal(words.Take(9).Select(word => $"{word}: 1").Prepend($"{words[^1]}: 2"), await example.CountsAsync());
    }

    [SkippableFact]
    public async Task Python_streams()
    {
        using var dice = RealSdks.Python("streaming.py", $"--job_endpoint={Server.Address}");
        Assert.InRange(int.Parse(await dice.WaitForAsync(@"face \d: (\d+)"), System.Globalization.CultureInfo.InvariantCulture), 1, 50);
    }
}

[Collection(nameof(OnSpark))]
public sealed class RealSdksOnSpark(SparkServer server) : RealSdkTests(server);

/// <summary>The examples, and further pipelines, through Beam's own SDKs.</summary>
public abstract class RealSdkTests(SharedServer server) : EngineTests(server)
{
    private const string Text = "It's a naïve idea: a word, a Word;\r\nit's not 2 words-- b c d e f b";
    private const string TopTen = "a: 3\nb: 2\nIt's: 1\nWord: 1\nc: 1\nd: 1\ne: 1\nf: 1\nidea: 1\nit's: 1";

    [SkippableTheory]
    [InlineData("TypeScript")]
    [InlineData("Python")]
    public async Task The_word_count_example(string sdk)
    {
        using var folder = new TempFolder();
        await File.WriteAllTextAsync(folder["text"], Text);
        using var example = sdk == "Python"
            ? RealSdks.Python("wordcount.py", folder["text"], $"--job_endpoint={Server.Address}")
            : RealSdks.Node("examples/typescript/dist/wordcount.js", folder["text"], Server.Address);
        Assert.Equal(TopTen.Split('\n'), await example.CountsAsync());
    }

    [SkippableFact]
    public async Task TypeScript_pipelines_hold_their_own_assertions()
    {
        using var pipelines = RealSdks.Node("tests/JobServer.Tests/EndToEnd/pipelines.cjs", Server.Address);
        Assert.Equal(["passed: 7"], await pipelines.CountsAsync());
    }

    [SkippableFact]
    public async Task A_TypeScript_pipeline_calls_a_Python_transform()
    {
        var jobServer = Server.Address;
        using var python = RealSdks.Python("expansion_service.py");
        using var example = RealSdks.Node("examples/typescript/dist/cross_language.js", await python.WaitForAsync(@"Listening on (\S+)"), jobServer);
        Assert.Equal(["be: 2", "is: 1", "not: 1", "or: 1", "question: 1", "that: 1", "the: 1", "to: 2"], (await example.CountsAsync()).Order(StringComparer.Ordinal));
    }
}
