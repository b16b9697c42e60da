namespace JobServer.Worker.Bundles.Caps;

/// <summary>
/// Learns from the bundles that have ended how many elements, or timers, the harness gets through within the time cap. Only the task's
/// thread calls it.
/// </summary>
/// <param name="canSplit">
/// Whether a bundle that turns out too long can be cut short. If not, the first bundle gets only one, and later ones grow step by step.
/// </param>
internal sealed class BundleSizer(BundleCaps caps, bool canSplit)
{
    /// <summary>The share of the time cap to aim for, so that a bundle which is a little slower than the last still keeps to it.</summary>
    private const double TargetShare = 0.8;

    private const double MaxGrowth = 4;

    /// <summary>How many the next bundle may be given.</summary>
    public long Limit { get; private set; } = caps.MaxTime is null || canSplit ? caps.MaxElements : 1;

    /// <param name="processed">How many the harness did not give back.</param>
    public void OnBundleEnded(long processed, TimeSpan duration)
    {
        if (caps.MaxTime is not { } maxTime)
        {
            return;
        }

        var growth = Math.Min(MaxGrowth, maxTime * TargetShare / duration);
        var fitting = Math.Clamp((long)(processed * growth), 1, caps.MaxElements);

        // A bundle that was quick may just have had little input, which is no reason to give the next one less.
        var wasQuick = growth >= 1 && processed > 0;
        Limit = wasQuick ? Math.Max(Limit, fitting) : fitting;
    }
}
