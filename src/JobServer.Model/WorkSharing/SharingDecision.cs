namespace JobServer.Model.WorkSharing;

/// <summary>What <see cref="WorkSharingPolicy"/> tells the worker to do with a bundle that is worth sharing.</summary>
/// <param name="FractionToKeep">The <c>fraction_of_remainder</c> of a split request, or null to make none.</param>
/// <param name="ShortensBundles">Whether the task's bundles must be short enough to split from here on.</param>
public readonly record struct SharingDecision(double? FractionToKeep, bool ShortensBundles)
{
    public static SharingDecision Wait => new(FractionToKeep: null, ShortensBundles: false);

    public static SharingDecision ShortenBundles => new(FractionToKeep: null, ShortensBundles: true);

    public static SharingDecision HandOffHalf => new(FractionToKeep: 0.5, ShortensBundles: false);

    /// <summary>The harness keeps only what it has already started.</summary>
    public static SharingDecision HandOffAll => new(FractionToKeep: 0, ShortensBundles: false);
}
