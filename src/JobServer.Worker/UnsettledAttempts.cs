using JobServer.Protocol;
using JobServer.Worker.Bundles;
using JobServer.Worker.Files;

namespace JobServer.Worker;

/// <summary>
/// Keeps what one job's attempts have left in this worker, until the coordinator says whether they count: bundles that wait to
/// be finalized, and the local copies of the files that they wrote. Any thread may call it.
/// </summary>
internal sealed class UnsettledAttempts(FileCache files)
{
    private readonly Lock _lock = new();
    private readonly Dictionary<string, Leftovers> _byAttempt = [];
    private long _lastSettledStep;

    public int Count
    {
        get
        {
            lock (_lock)
            {
                return _byAttempt.Count;
            }
        }
    }

    /// <param name="mayCount">False if the attempt failed.</param>
    public void Add(string attempt, long step, bool mayCount, IReadOnlyList<BundleFinalizer> finalizers, IReadOnlyList<string> fileNames)
    {
        if (finalizers.Count == 0 && fileNames.Count == 0)
        {
            return;
        }

        var leftovers = new Leftovers(step, finalizers, fileNames);
        lock (_lock)
        {
            // An attempt that ends after its step was settled is a duplicate that nothing waited for.
            if (mayCount && step > _lastSettledStep)
            {
                _byAttempt[attempt] = leftovers;
                return;
            }
        }

        Free(leftovers);
    }

    /// <summary>Forgets an attempt that has been committed. Its files go when the coordinator declares them dead.</summary>
    /// <returns>Its bundles to finalize. There are none if it did not run here.</returns>
    public IReadOnlyList<BundleFinalizer> TakeFinalizers(string attempt)
    {
        lock (_lock)
        {
            return _byAttempt.Remove(attempt, out var leftovers) ? leftovers.Finalizers : [];
        }
    }

    /// <summary>Frees what the attempts that do not count have left. One that counts is kept only until it is finalized.</summary>
    public void Settle(Settlement settlement)
    {
        var counted = settlement.CountedAttempts.ToHashSet();
        var unwanted = new List<Leftovers>();
        lock (_lock)
        {
            _lastSettledStep = Math.Max(_lastSettledStep, settlement.LastStep);
            var inRange = _byAttempt.Where(pair => pair.Value.Step >= settlement.FirstStep && pair.Value.Step <= settlement.LastStep);
            foreach (var (attempt, leftovers) in inRange.ToList())
            {
                var counts = counted.Contains(attempt);
                if (!counts)
                {
                    unwanted.Add(leftovers);
                }

                if (!counts || leftovers.Finalizers.Count == 0)
                {
                    _byAttempt.Remove(attempt);
                }
            }
        }

        foreach (var leftovers in unwanted)
        {
            Free(leftovers);
        }
    }

    private void Free(Leftovers leftovers)
    {
        foreach (var finalizer in leftovers.Finalizers)
        {
            finalizer.Abandon();
        }

        files.Drop(leftovers.FileNames);
    }

    private sealed record Leftovers(long Step, IReadOnlyList<BundleFinalizer> Finalizers, IReadOnlyList<string> FileNames);
}
