namespace JobServer.Model.Sources;

/// <summary>How much one restriction of an unbounded source may be read for one round.</summary>
/// <param name="Interval">The batch interval.</param>
/// <param name="Elements">The restriction's share of <c>max_records_per_batch</c>, or 0 for any number.</param>
/// <param name="MaxBundleTime">The option <c>max_bundle_time_millis</c>, if it is set.</param>
public sealed record SourceLimits(TimeSpan Interval, long Elements, TimeSpan? MaxBundleTime)
{
    private static readonly TimeSpan MinGrace = TimeSpan.FromMilliseconds(50);

    /// <summary>How long a round that has some output waits for further restrictions to give theirs.</summary>
    public TimeSpan Grace => Interval / 4 > MinGrace ? Interval / 4 : MinGrace;
}
