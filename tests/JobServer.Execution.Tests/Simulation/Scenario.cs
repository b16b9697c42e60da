using CsCheck;
using JobServer.Model.Plans;
using static JobServer.Testing.Property;

namespace JobServer.Execution.Tests.Simulation;

internal enum SourceKind
{
    /// <summary>An unbounded splittable DoFn on a queue that deletes a message once it is acknowledged.</summary>
    Queue,
    Bounded,
    TestStream,
}

/// <summary>What starts a new stage between two DoFns that are not deterministic.</summary>
internal enum Hop
{
    Reshuffle,
    KeyedReshuffle,
    StableInput,
    Splittable,
}

internal enum BranchKind
{
    Group,
    Batch,
    Join,
    Combine,
}

internal enum WindowKind
{
    Fixed,
    Global,
    Sliding,
}

/// <summary>A message, or a move of its partition's watermark.</summary>
/// <param name="Offset">A message's time after the watermark; or the new watermark's, after the next end of a window.</param>
internal sealed record SourceEvent(int Partition, bool IsWatermark, int Offset)
{
    public override string ToString() => $"{(IsWatermark ? "watermark" : "message")}{Offset:+0;-0} in {Partition}";
}

/// <summary>An end of the pipeline.</summary>
/// <param name="Level">After how many hops it reads the trunk, or after all if there are fewer.</param>
/// <param name="Early">A grouping has early panes, and a batch is also flushed by a processing-time timer.</param>
/// <param name="Extended">
/// Batches have a window expiration callback and are grouped again. A join reads the start of the trunk, with the end as its side
/// input, so that the side input can change while the main input does not.
/// </param>
/// <param name="Finalizes">It asks for its bundles to be finalized.</param>
internal sealed record Branch(BranchKind Kind, int Level, WindowKind Windows, int Lateness, bool Early, bool Extended, bool Finalizes)
{
    /// <param name="trunk">One item for each level.</param>
    public T InputFrom<T>(List<T> trunk) => Kind == BranchKind.Join && Extended ? trunk[0] : trunk[Math.Min(Level, trunk.Count - 1)];

    /// <inheritdoc cref="InputFrom"/>
    public T SideInputFrom<T>(List<T> trunk) => Extended ? trunk[^1] : trunk[0];
}

internal sealed record Settings(bool Distributed, int Slots, int KeyGroups, bool Checkpoints, int CheckpointMillis);

/// <summary>All that decides a run.</summary>
/// <param name="Variants">How many different results a DoFn of the trunk has for one element.</param>
/// <param name="FaultLevels">By <see cref="Fault"/>. Level 0 turns a fault off, so that shrinking finds the ones that matter.</param>
/// <param name="Dice">Seeds each choice that is made while the job runs.</param>
internal sealed record Scenario(
    SourceKind Source,
    SourceEvent[] Events,
    Hop[] Hops,
    Branch[] Branches,
    int Variants,
    Settings Settings,
    int[] FaultLevels,
    int Dice)
{
    public const int WindowMillis = 10;

    private static readonly Gen<SourceEvent> Messages =
        Gen.Select(Gen.Int[0, 1], Gen.Int[-12, 15], (partition, offset) => new SourceEvent(partition, IsWatermark: false, offset));

    private static readonly Gen<SourceEvent> Watermarks =
        Gen.Select(Gen.Int[0, 1], Pick(0, 0, 0, 0, -1, 1, 4), (partition, offset) => new SourceEvent(partition, IsWatermark: true, offset));

    private static readonly Gen<Branch> AnyBranch = Gen.Select(
        Pick(BranchKind.Group, BranchKind.Batch, BranchKind.Batch, BranchKind.Join, BranchKind.Join, BranchKind.Combine),
        Gen.Int[0, 2],
        Pick(WindowKind.Fixed, WindowKind.Fixed, WindowKind.Global, WindowKind.Sliding),
        Pick(0, 0, WindowMillis),
        Gen.Bool,
        Gen.Bool,
        Gen.Bool,
        (kind, level, windows, lateness, early, extended, finalizes) =>
            new Branch(kind, level, windows, lateness, early, extended, finalizes));

    private static readonly Gen<Settings> AnySettings = Gen.Select(
        Pick(true, true, true, false),
        Gen.Int[1, 3],
        Gen.Int[1, 4],
        Pick(true, true, true, false),
        Pick(0, 0, 150),
        (distributed, slots, keyGroups, checkpoints, interval) => new Settings(distributed, slots, keyGroups, checkpoints, interval));

    public static Gen<Scenario> Any { get; } = Gen.Select(
        Pick(SourceKind.Queue, SourceKind.Queue, SourceKind.Queue, SourceKind.Bounded, SourceKind.TestStream),
        Gen.OneOf(Messages, Messages, Watermarks).Array[1, 18],
        Gen.Enum<Hop>().Array[0, 2],
        AnyBranch.Array[1, 3],
        Gen.Int[1, 3],
        AnySettings,
        Pick(0, 0, 1, 1, 2).Array[Enum.GetValues<Fault>().Length],
        new AnyDice(),
        (source, events, hops, branches, variants, settings, levels, dice) =>
            new Scenario(source, events, hops, branches, variants, settings, levels, dice));

    public override string ToString()
    {
        var faults = Enum.GetValues<Fault>()
            .Where(fault => FaultLevels[(int)fault] > 0)
            .Select(fault => $"{fault} x{FaultLevels[(int)fault]}");
        return $"""
            Source: {Source}, with {string.Join(", ", Events.AsEnumerable())}
            Hops: {string.Join(", ", Hops)}; variants: {Variants}
            {string.Join('\n', Branches.AsEnumerable())}
            {Settings}
            Faults: {string.Join(", ", faults)}
            """;
    }

    /// <summary>No seed is simpler than another, so this takes no part in shrinking.</summary>
    private sealed class AnyDice : Gen<int>
    {
        public override int Generate(PCG pcg, Size? min, out Size size)
        {
            size = new Size(0);
            return (int)(pcg.Next() >> 1);
        }
    }
}
