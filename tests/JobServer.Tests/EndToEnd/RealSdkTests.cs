using System.Globalization;
using JobServer.Testing;

namespace JobServer.Tests.EndToEnd;

[Collection(nameof(OnEmbedded))]
public sealed class RealSdksOnEmbedded(EmbeddedServer server) : RealSdkTests(server)
{
    [SkippableFact]
    public async Task TypeScript_counts_more_distinct_words_than_fit_in_a_message()
    {
        using var folder = new TempFolder();
        var words = Enumerable.Range(0, 25_000).Select(LongWordFor).ToList();
        var repeatedWord = words[^1];
        await File.WriteAllLinesAsync(folder["text"], [.. words, repeatedWord]);

        using var example = RealSdks.Node("examples/typescript/dist/wordcount.js", folder["text"], Server.Address);

        string[] expected = [$"{repeatedWord}: 2", .. words.Take(9).Select(word => $"{word}: 1")];
        Assert.Equal(expected, await example.CountsAsync());
    }

    [SkippableFact]
    public async Task Python_streams()
    {
        using var example = RealSdks.Python("streaming.py", $"--job_endpoint={Server.Address}");

        var countOfOneFace = await example.WaitForAsync(@"face \d: (\d+)");

        // A window has at most 50 rolls of the die.
        Assert.InRange(int.Parse(countOfOneFace, CultureInfo.InvariantCulture), 1, 50);
    }

    /// <summary>Writes a number in 60 digits, with the letters "a" to "j" for them, so that the words sort as the numbers do.</summary>
    private static string LongWordFor(int number) => string.Concat($"{number:D60}".Select(digit => (char)(digit - '0' + 'a')));
}

[Collection(nameof(OnSpark))]
public sealed class RealSdksOnSpark(SparkServer server) : RealSdkTests(server);

/// <summary>The examples, and further pipelines, through Beam's own SDKs.</summary>
public abstract class RealSdkTests(SharedServer server) : EngineTests(server)
{
    [SkippableTheory]
    [InlineData("TypeScript")]
    [InlineData("Python")]
    public async Task The_word_count_example(string sdk)
    {
        using var folder = new TempFolder();
        await File.WriteAllTextAsync(folder["text"], "It's a naïve idea: a word, a Word;\r\nit's not 2 words-- b c d e f b");

        using var example = sdk == "Python"
            ? RealSdks.Python("wordcount.py", folder["text"], $"--job_endpoint={Server.Address}")
            : RealSdks.Node("examples/typescript/dist/wordcount.js", folder["text"], Server.Address);

        string[] topTen = ["a: 3", "b: 2", "It's: 1", "Word: 1", "c: 1", "d: 1", "e: 1", "f: 1", "idea: 1", "it's: 1"];
        Assert.Equal(topTen, await example.CountsAsync());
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
        var jobServerAddress = Server.Address;
        using var expansionService = RealSdks.Python("expansion_service.py");
        var expansionAddress = await expansionService.WaitForAsync(@"Listening on (\S+)");

        using var example = RealSdks.Node("examples/typescript/dist/cross_language.js", expansionAddress, jobServerAddress);
        var counts = await example.CountsAsync();

        string[] expected = ["be: 2", "is: 1", "not: 1", "or: 1", "question: 1", "that: 1", "the: 1", "to: 2"];
        Assert.Equal(expected, counts.Order(StringComparer.Ordinal));
    }
}
