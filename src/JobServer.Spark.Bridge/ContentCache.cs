namespace JobServer.Spark.Bridge;

/// <summary>
/// Artifacts by content. One that no job holds is kept for the next job, until such ones exceed <paramref name="idleBytes"/>.
/// </summary>
/// <param name="discard">Frees a copy, given its name.</param>
public sealed class ContentCache(long idleBytes, Action<string> discard)
{
    private readonly Dictionary<string, Entry> entries = [];
    private long clock;

    /// <summary>Holds the content, copying it first if nobody has. If this throws, nothing is held.</summary>
    /// <param name="copy">Makes a copy under a name that is new, and returns its size.</param>
    /// <returns>The copy's name.</returns>
    public async Task<string> HoldAsync(string sha256, Func<string, Task<long>> copy, CancellationToken cancel)
    {
        Entry? entry;
        lock (entries)
        {
            if (!entries.TryGetValue(sha256, out entry))
            {
                entries[sha256] = entry = new Entry();
            }

            entry.Holders++;
        }

        try
        {
            await entry.Copying.WaitAsync(cancel);
            try
            {
                return entry.Name ??= await CopyAsync(entry, copy);
            }
            finally
            {
                entry.Copying.Release();
            }
        }
        catch
        {
            Release(sha256);
            throw;
        }
    }

    public void Release(string sha256)
    {
        lock (entries)
        {
            var released = entries[sha256];
            (released.Holders, released.LastUse) = (released.Holders - 1, ++clock);
            var kept = 0L;
            foreach (var (key, entry) in entries.Where(pair => pair.Value.Holders == 0).OrderByDescending(pair => pair.Value.LastUse).ToList())
            {
                // Even a tiny file costs something to keep.
                if (entry.Name is null || (kept += Math.Max(entry.Bytes, 64 << 10)) > idleBytes)
                {
                    entries.Remove(key);
                    if (entry.Name is not null)
                    {
                        discard(entry.Name);
                    }
                }
            }
        }
    }

    private async Task<string> CopyAsync(Entry entry, Func<string, Task<long>> copy)
    {
        var name = $"artifact-{Guid.NewGuid():N}";
        try
        {
            entry.Bytes = await copy(name);
            return name;
        }
        catch
        {
            discard(name);
            throw;
        }
    }

    private sealed class Entry
    {
        public SemaphoreSlim Copying { get; } = new(1);

        public string? Name { get; set; }

        public long Bytes { get; set; }

        public int Holders { get; set; }

        public long LastUse { get; set; }
    }
}
