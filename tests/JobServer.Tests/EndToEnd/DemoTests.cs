using System.Text;
using JobServer.Testing;

namespace JobServer.Tests.EndToEnd;

/// <summary>The demo builds the server and the examples, so no other test may be running them.</summary>
[CollectionDefinition(nameof(DemoTests), DisableParallelization = true)]
[Collection(nameof(DemoTests))]
public sealed class DemoTests : IDisposable
{
    private readonly TempFolder _folder = new();

    public void Dispose() => _folder.Dispose();

    [Fact]
    public async Task Counts_a_UTF16_file_whose_name_looks_like_a_flag_and_a_pattern()
    {
        const string Name = "-my [draft] *é.txt.gz";
        await File.WriteAllTextAsync(_folder[Name], "It's so, so so.\r\nSo it's said", Encoding.Unicode);
        using var demo = Demo(Name);
        Assert.Equal(["so: 3", "It's: 1", "So: 1", "it's: 1", "said: 1"], await demo.CountsAsync());
    }

    [Theory]
    [InlineData("absent", "There is no file named 'absent'")]
    [InlineData(".", "is a folder")]
    [InlineData("unmarked", "ENCODING=UTF-16LE")]
    public async Task Refuses_what_it_cannot_read(string name, string reason)
    {
        await File.WriteAllBytesAsync(_folder["unmarked"], Encoding.Unicode.GetBytes("no byte-order mark"));
        using var demo = Demo(name);
        Assert.Equal(1, await demo.WaitAsync());
        Assert.Contains(reason, demo.Output);
    }

    private ChildProcess Demo(string file) => new(Path.Combine(Repository.Root, "scripts/demo"), [file], folder: _folder.Path);
}
