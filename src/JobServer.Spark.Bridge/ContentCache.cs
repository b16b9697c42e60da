namespace JobServer.Spark.Bridge;

/// <summary>
/// Keeps one copy of each artifact, by its SHA-256, for all the jobs that use it. The engine's copies are broadcasts, and a
/// worker's are files. A copy that no job holds is kept for the next job while there is room. Any thread may call it.
/// </summary>
/// <param name="maxIdleBytes">The room for copies that no job holds.</param>
/// <param name="discard">Frees a copy, given its name.</param>
public sealed class ContentCache(long maxIdleBytes, Action<string> discard)
{
    // Even a tiny file costs something to keep.
    private const long MinChargedBytes = 64 << 10;

    private readonly Lock _lock = new();
    private readonly Dictionary<string, Entry> _entries = [];
    private long _releaseCount;

    /// <summary>Holds the content until <see cref="Release"/>, and copies it first if need be. If this throws, nothing is held.</summary>
    /// <param name="copy">Makes a copy under the name that it is given, and returns its size.</param>
    /// <returns>The name of the copy.</returns>
    public async Task<string> HoldAsync(string sha256, Func<string, Task<long>> copy, CancellationToken cancel)
    {
        var entry = AddHolder(sha256);
        try
        {
            await entry.CopyLock.WaitAsync(cancel);
            try
            {
                entry.Name ??= await CopyAsync(entry, copy);
                return entry.Name;
            }
            finally
            {
                entry.CopyLock.Release();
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
        lock (_lock)
        {
            var entry = _entries[sha256];
            entry.Holders--;
            _releaseCount++;
            entry.LastRelease = _releaseCount;
            EvictIdle();
        }
    }

    private Entry AddHolder(string sha256)
    {
        lock (_lock)
        {
            if (!_entries.TryGetValue(sha256, out var entry))
            {
                entry = new Entry();
                _entries[sha256] = entry;
            }

            entry.Holders++;
            return entry;
        }
    }

    private async Task<string> CopyAsync(Entry entry, Func<string, Task<long>> copy)
    {
        // The name is never used again, so a new copy cannot be mixed up with an old one that is still being freed.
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

    /// <summary>Keeps the idle copies that were released last, as far as they fit.</summary>
    private void EvictIdle()
    {
        var idle = _entries.Where(pair => pair.Value.Holders == 0).OrderByDescending(pair => pair.Value.LastRelease).ToList();
        var idleBytes = 0L;
        foreach (var (sha256, entry) in idle)
        {
            if (entry.Name is null)
            {
                _entries.Remove(sha256);
                continue;
            }

            idleBytes += Math.Max(entry.Bytes, MinChargedBytes);
            if (idleBytes > maxIdleBytes)
            {
                _entries.Remove(sha256);
                discard(entry.Name);
            }
        }
    }

    private sealed class Entry
    {
        /// <summary>Lets one holder copy while the others wait. If the copy fails, the next one tries.</summary>
        public SemaphoreSlim CopyLock { get; } = new(1);

        /// <summary>Null until a copy has succeeded.</summary>
        public string? Name { get; set; }

        public long Bytes { get; set; }

        public int Holders { get; set; }

        public long LastRelease { get; set; }
    }
}
