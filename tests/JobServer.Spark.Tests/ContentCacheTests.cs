using JobServer.Spark.Bridge;

namespace JobServer.Spark.Tests;

public sealed class ContentCacheTests
{
    [Fact]
    public async Task An_artifact_is_copied_once_and_kept_while_there_is_room()
    {
        // There is room for one idle copy, but not for two.
        var copies = new List<string>();
        var discarded = new List<string>();
        var cache = new ContentCache(maxIdleBytes: 3 << 20, discarded.Add);
        Task<long> CopyAsync(string name)
        {
            copies.Add(name);
            return Task.FromResult(2L << 20);
        }

        Task<string> HoldAsync(string sha256) => cache.HoldAsync(sha256, CopyAsync, CancellationToken.None);

        var failingCopy = cache.HoldAsync("a", _ => Task.FromException<long>(new IOException()), CancellationToken.None);
        await Assert.ThrowsAsync<IOException>(() => failingCopy);
        Assert.Single(discarded);

        var a = await HoldAsync("a");
        var b = await HoldAsync("b");
        cache.Release("a");
        Assert.Equal(a, await HoldAsync("a"));

        cache.Release("a");
        cache.Release("b");
        Assert.Equal([a, b], copies);
        Assert.Equal([a], discarded[1..]);
    }
}
