namespace JobServer.Shuffle.Blocks;

/// <summary>The bytes that all of an engine's <see cref="BlockStore"/>s may keep in memory between them. Any thread may call it.</summary>
public sealed class MemoryBudget(long limit)
{
    private long _used;

    /// <summary>Takes the bytes if they fit within the limit, and otherwise takes nothing.</summary>
    public bool TryTake(long bytes)
    {
        var used = Interlocked.Add(ref _used, bytes);
        if (used <= limit)
        {
            return true;
        }

        Return(bytes);
        return false;
    }

    public void Return(long bytes) => Interlocked.Add(ref _used, -bytes);
}
