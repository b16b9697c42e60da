using JobServer.Testing.Sdk;

namespace JobServer.Testing.SdkHarness;

/// <summary>Guards a restriction, which the DoFn claims while the runner splits it.</summary>
internal sealed class Tracker(Offsets restriction)
{
    private readonly Lock _lock = new();
    private long _next = restriction.From;

    public Offsets Restriction { get; private set; } = restriction;

    /// <summary>Set if the DoFn returned early, and wants to go on later.</summary>
    public TimeSpan? ResumeAfter { get; set; }

    public double Progress
    {
        get
        {
            lock (_lock)
            {
                return (double)(_next - Restriction.From) / Math.Max(1, Restriction.To - Restriction.From);
            }
        }
    }

    public bool TryClaim(long offset)
    {
        lock (_lock)
        {
            var claimed = offset < Restriction.To;
            _next = claimed ? offset + 1 : _next;
            return claimed;
        }
    }

    public void Advance(long watermark)
    {
        lock (_lock)
        {
            Restriction = Restriction with { Watermark = Math.Max(Restriction.Watermark, watermark) };
        }
    }

    /// <returns>What was given up, or null if nothing was.</returns>
    public Offsets? TrySplit(double fractionToKeep)
    {
        lock (_lock)
        {
            var at = Restriction.To == Offsets.Endless ? _next : _next + (long)((Restriction.To - _next) * fractionToKeep);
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
