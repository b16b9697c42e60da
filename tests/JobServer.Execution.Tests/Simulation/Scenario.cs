namespace JobServer.Execution.Tests.Simulation;

internal enum SourceKind
{
    /// <summary>An unbounded splittable DoFn that reads a queue, which deletes a message once it is acknowledged.</summary>
    Queue,

    /// <summary>A bounded splittable DoFn.</summary>
    Bounded,
    TestStream,
}

/// <summary>A transform that starts a new stage between two DoFns of the trunk.</summary>
internal enum StageBoundary
{
    Reshuffle,
    KeyedReshuffle,
    StableInput,
    Splittable,
}

internal enum BranchKind
{
    /// <summary>A GroupByKey.</summary>
    Group,

    /// <summary>A stateful DoFn with timers, like GroupIntoBatches.</summary>
    Batch,

    /// <summary>A DoFn with a side input.</summary>
    Join,

    /// <summary>A CombinePerKey that collects its values.</summary>
    Combine,
}

internal enum BranchWindows
{
    Fixed,
    Global,
    Sliding,
}

/// <summary>A message, or a move of its partition's watermark.</summary>
/// <param name="Offset">
/// For a message, how far its timestamp is after the watermark. For a watermark, how far it is after the next end of a
/// window. Either may be negative.
/// </param>
internal sealed record SourceEvent(int Partition, bool IsWatermark, int Offset)
{
    public override string ToString() => $"{(IsWatermark ? "watermark" : "message")}{Offset:+0;-0} in {Partition}";
}

/// <summary>A part of the pipeline that reads the trunk and records results. See <see cref="SimulatedPipeline"/>.</summary>
/// <param name="Level">It reads the trunk after this many stage boundaries, or at its end if there are fewer.</param>
/// <param name="Lateness">The allowed lateness, in milliseconds.</param>
/// <param name="Early">A grouping has early panes, and a batch is also flushed by a processing-time timer.</param>
/// <param name="Extended">
/// Batches have a window expiration callback and are grouped again. A join reads the start of the trunk, with the end as
/// its side input, so that the side input can change while the main input does not. A combine's output has the earliest timestamp
/// of its input, so the combine is not lifted.
/// </param>
/// <param name="Finalizes">The branch asks for its bundles to be finalized.</param>
internal sealed record Branch(BranchKind Kind, int Level, BranchWindows Windows, int Lateness, bool Early, bool Extended, bool Finalizes)
{
    /// <summary>Picks the level of the trunk that is the branch's main input.</summary>
    /// <param name="trunk">One item for each level.</param>
    public T InputFrom<T>(List<T> trunk)
    {
        if (Kind == BranchKind.Join && Extended)
        {
            return trunk[0];
        }

        return trunk[Math.Min(Level, trunk.Count - 1)];
    }

    /// <summary>Picks the level of the trunk that is a join's side input.</summary>
    public T SideInputFrom<T>(List<T> trunk) => Extended ? trunk[^1] : trunk[0];
}

/// <summary>The traits of the simulated engine, and the job's options.</summary>
/// <param name="MaxRetries">The option <c>number_of_execution_retries</c>, or null if it is not given.</param>
/// <param name="MaxBundleSize">Zero if the option is not given.</param>
internal sealed record ScenarioSettings(
    bool Distributed,
    int Slots,
    int KeyGroups,
    bool Checkpoints,
    int CheckpointMillis,
    int? MaxRetries = null,
    int MaxBundleSize = 0);

/// <summary>Everything that decides a simulated run. <see cref="ScenarioGenerator"/> draws one from a seed.</summary>
/// <param name="Variants">How many different results a DoFn of the trunk may give for one element.</param>
/// <param name="FaultLevels">
/// By <see cref="Fault"/>: a factor on its rate. Level 0 turns a fault off, so that shrinking finds the ones that matter.
/// </param>
/// <param name="RandomSeed">Seeds each choice that is made while the job runs.</param>
internal sealed record Scenario(
    SourceKind Source,
    SourceEvent[] Events,
    StageBoundary[] Boundaries,
    Branch[] Branches,
    int Variants,
    ScenarioSettings Settings,
    int[] FaultLevels,
    int RandomSeed)
{
    public const int WindowMillis = 10;

    /// <summary>How many retries in a row docs/streaming.md promises the job.</summary>
    public int RetryLimit => (Source, Settings) switch
    {
        (SourceKind.Bounded, { Checkpoints: false }) => 0,
        (_, { MaxRetries: { } chosen }) => chosen,
        (SourceKind.Queue, { Checkpoints: true }) => int.MaxValue,
        (SourceKind.Queue, _) => 10,
        _ => 0,
    };

    /// <summary>Whether the job can go on after a round has failed, by itself or when it is submitted again.</summary>
    public bool SurvivesFailedRound => Settings.Checkpoints || RetryLimit > 0;

    public override string ToString()
    {
        var faults = Enum.GetValues<Fault>()
            .Where(fault => FaultLevels[(int)fault] > 0)
            .Select(fault => $"{fault} x{FaultLevels[(int)fault]}");
        return $"""
            Source: {Source}, with {string.Join(", ", Events.AsEnumerable())}
            Stage boundaries: {string.Join(", ", Boundaries)}; variants: {Variants}
            {string.Join('\n', Branches.AsEnumerable())}
            {Settings}
            Faults: {string.Join(", ", faults)}
            """;
    }
}
