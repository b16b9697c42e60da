using JobServer.Shuffle;
using JobServer.Testing;
using JobServer.Worker.Sources;

namespace JobServer.Execution.Tests.Sources;

public sealed class OutputSpoolTests
{
    [Fact]
    public void Chunks_come_back_in_order_from_memory_and_from_a_file_that_is_then_removed()
    {
        using var folder = new TempFolder();
        using var scratch = new ScratchSpace([folder.Path]);
        var random = new Random(1);
        var added = new List<string>();
        var read = new List<string>();
        using (var spool = new OutputSpool(scratch))
        {
            for (var i = 0; i < 50; i++)
            {
                var chunk = new byte[i % 7 == 0 ? 400_000 : random.Next(90_000)];
                random.NextBytes(chunk);
                spool.Add(i % 3, chunk);
                added.Add($"{i % 3} {KeyHash.Of(chunk)}");
            }

            spool.CopyTo((sink, chunk) => read.Add($"{sink} {KeyHash.Of(chunk)}"));
            Assert.Single(Directory.GetFiles(folder.Path, "*", SearchOption.AllDirectories));
        }

        Assert.Equal(added, read);
        Assert.Empty(Directory.GetFiles(folder.Path, "*", SearchOption.AllDirectories));
    }
}
