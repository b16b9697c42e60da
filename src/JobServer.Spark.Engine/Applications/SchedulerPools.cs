namespace JobServer.Spark.Engine.Applications;

/// <summary>
/// Gives each running job of an application its own pool in Spark's fair scheduler. Spark never drops a pool, so the numbers are
/// used again. Any thread may call it.
/// </summary>
internal sealed class SchedulerPools
{
    private readonly Lock _lock = new();
    private readonly HashSet<int> _taken = [];

    /// <returns>The lowest number, from 1, that is free.</returns>
    public int Take()
    {
        lock (_lock)
        {
            var pool = 1;
            while (_taken.Contains(pool))
            {
                pool++;
            }

            _taken.Add(pool);
            return pool;
        }
    }

    public void Return(int pool)
    {
        lock (_lock)
        {
            _taken.Remove(pool);
        }
    }
}
