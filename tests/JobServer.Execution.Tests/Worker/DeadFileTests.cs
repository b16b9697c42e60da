using JobServer.Shuffle;
using JobServer.Testing;
using JobServer.Worker.Files;

namespace JobServer.Execution.Tests.Worker;

/// <summary>A duplicate attempt may ask for a file after the coordinator has declared it dead. No copy of it may stay.</summary>
public sealed class DeadFileTests
{
    [Theory]
    [InlineData(false)]
    [InlineData(true)]
    public void A_file_that_dies_before_or_during_its_fetch_is_not_kept(bool diesDuringFetch)
    {
        using var folder = new TempFolder();
        using var scratch = new ScratchSpace([folder.Path]);
        using var cache = new FileCache(scratch, new RunCache(1 << 20));
        if (!diesDuringFetch)
        {
            cache.DropDead(["old"]);
        }

        Assert.Throws<FileNotFoundException>(() => cache.Get("old", Fetch));

        Assert.Empty(Directory.GetFiles(folder.Path, "*", SearchOption.AllDirectories));

        void Fetch(string name, string path)
        {
            File.WriteAllText(path, "contents");
            if (diesDuringFetch)
            {
                cache.DropDead([name]);
            }
        }
    }
}
