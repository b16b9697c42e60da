using JobServer.Testing.Sdk;

namespace JobServer.Testing.SdkHarness;

/// <summary>
/// The scripted SDK's restriction tracker. A splittable DoFn claims offsets on the bundle's thread, while the runner's requests split
/// the restriction on others.
/// </summary>
internal sealed class OffsetTracker(Offsets restriction)
{
    private readonly Lock _lock = new();
    private long _firstUnclaimed = restriction.From;

    public Offsets Restriction { get; private set; } = restriction;

    /// <summary>Set if the DoFn returned early, and wants to go on later.</summary>
    public TimeSpan? ResumeAfter { get; set; }

    /// <summary>The fraction of the restriction that has been claimed.</summary>
    public double Progress
    {
        get
        {
            lock (_lock)
            {
                return (double)(_firstUnclaimed - Restriction.From) / Math.Max(1, Restriction.To - Restriction.From);
            }
        }
    }

    public bool TryClaim(long offset)
    {
        lock (_lock)
        {
            if (offset >= Restriction.To)
            {
                return false;
            }

            _firstUnclaimed = offset + 1;
            return true;
        }
    }

    public void AdvanceWatermark(long watermark)
    {
        lock (_lock)
        {
            Restriction = Restriction with { Watermark = Math.Max(Restriction.Watermark, watermark) };
        }
    }

    /// <summary>Keeps a fraction of the unclaimed offsets, and gives up the rest. An endless restriction gives up all of them.</summary>
    /// <returns>What was given up, or null if nothing was.</returns>
    public Offsets? TrySplit(double fractionToKeep)
    {
        lock (_lock)
        {
            var kept = Restriction.To == Offsets.Endless ? 0 : (long)((Restriction.To - _firstUnclaimed) * fractionToKeep);
            var at = _firstUnclaimed + kept;
            if (at >= Restriction.To)
            {
                return null;
            }

            var residual = Restriction with { From = at };
            Restriction = Restriction with { To = at };
            return residual;
        }
    }
}
