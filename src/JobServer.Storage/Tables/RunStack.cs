using JobServer.Shuffle;

namespace JobServer.Storage.Tables;

/// <summary>Looks a key up in a <see cref="Table"/>'s runs, which are listed oldest first. It has no state.</summary>
internal static class RunStack
{
    /// <returns>A cursor at the newest entry for the key, which may be a tombstone, or null if no run has one.</returns>
    public static EntryCursor? Find(List<SortedRun> runs, ReadOnlySpan<byte> key)
    {
        if (runs.Count == 0)
        {
            return null;
        }

        var hash = KeyHash.Of(key);
        for (var i = runs.Count - 1; i >= 0; i--)
        {
            if (runs[i].Find(key, hash) is { } entry)
            {
                return entry;
            }
        }

        return null;
    }

    /// <summary>False only if no run has an entry for the key. It reads no file.</summary>
    /// <param name="hash">The <see cref="KeyHash"/> of the key.</param>
    public static bool MayHold(List<SortedRun> runs, ulong hash)
    {
        foreach (var run in runs)
        {
            if (run.MayHold(hash))
            {
                return true;
            }
        }

        return false;
    }
}
