using CsCheck;
using static JobServer.Testing.Property;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>Draws random scenarios, which CsCheck can shrink. A value that is listed twice is twice as likely.</summary>
internal static class ScenarioGenerator
{
    private static readonly Gen<int> AnyPartition = Gen.Int[0, 1];

    /// <summary>A message may be more than a window behind the watermark, or more than a window ahead of it.</summary>
    private static readonly Gen<SourceEvent> AnyMessage = Gen.Select(
        AnyPartition,
        Gen.Int[-12, 15],
        (partition, offset) => new SourceEvent(partition, IsWatermark: false, offset));

    /// <summary>Most watermarks stop exactly on the end of a window, where an error of 1 ms shows.</summary>
    private static readonly Gen<SourceEvent> AnyWatermark = Gen.Select(
        AnyPartition,
        Pick(0, 0, 0, 0, -1, 1, 4),
        (partition, offset) => new SourceEvent(partition, IsWatermark: true, offset));

    private static readonly Gen<Branch> AnyBranch = Gen.Select(
        Pick(BranchKind.Group, BranchKind.Batch, BranchKind.Batch, BranchKind.Join, BranchKind.Join, BranchKind.Combine),
        Gen.Int[0, 2],
        Pick(BranchWindows.Fixed, BranchWindows.Fixed, BranchWindows.Global, BranchWindows.Sliding),
        Pick(0, 0, Scenario.WindowMillis),
        Gen.Bool,
        Gen.Bool,
        Gen.Bool,
        (kind, level, windows, lateness, early, extended, finalizes) =>
            new Branch(kind, level, windows, lateness, early, extended, finalizes));

    private static readonly Gen<ScenarioSettings> AnySettings = Gen.Select(
        Pick(true, true, true, false),
        Gen.Int[1, 3],
        Gen.Int[1, 4],
        Pick(true, true, true, false),
        Pick(0, 0, 150),
        Pick<int?>(null, null, 1, 20),
        Pick(0, 0, 1, 2),
        (distributed, slots, keyGroups, checkpoints, checkpointMillis, maxRetries, maxBundleSize) =>
            new ScenarioSettings(distributed, slots, keyGroups, checkpoints, checkpointMillis, maxRetries, maxBundleSize));

    public static Gen<Scenario> Any { get; } = Gen.Select(
        Pick(SourceKind.Queue, SourceKind.Queue, SourceKind.Queue, SourceKind.Bounded, SourceKind.TestStream),
        Gen.OneOf(AnyMessage, AnyMessage, AnyWatermark).Array[1, 18],
        Gen.Enum<StageBoundary>().Array[0, 2],
        AnyBranch.Array[1, 3],
        Gen.Int[1, 3],
        AnySettings,
        Pick(0, 0, 1, 1, 2).Array[Enum.GetValues<Fault>().Length],
        new AnyRandomSeed(),
        (source, events, boundaries, branches, variants, settings, faultLevels, randomSeed) =>
            new Scenario(source, events, boundaries, branches, variants, settings, faultLevels, randomSeed));

    /// <summary>No seed is simpler than another, so all have size 0 and take no part in shrinking.</summary>
    private sealed class AnyRandomSeed : Gen<int>
    {
        public override int Generate(PCG pcg, Size? min, out Size size)
        {
            size = new Size(0);
            return (int)(pcg.Next() >> 1);
        }
    }
}
