namespace JobServer.Planning;

/// <summary>
/// Bounds on how intricate a pipeline may be, which keep the cost of planning in proportion to the pipeline's size. The server sets
/// the two depths from its flags.
/// </summary>
public sealed record PlannerLimits
{
    /// <summary>How deep composite transforms may nest.</summary>
    public int MaxTransformDepth { get; init; } = 256;

    /// <summary>How deep coders may nest.</summary>
    public int MaxCoderDepth { get; init; } = 64;

    /// <summary>How many components a coder may have in all. A component counts once for each time that it is used.</summary>
    public int MaxCoderSize { get; init; } = 2000;

    /// <summary>
    /// A Flatten's producers write directly to the channel of each of its readers, so every reader after the first repeats the
    /// connections. This is how many may be repeated. A Flatten that needs more gets a stage of its own.
    /// </summary>
    public int MaxFlattenWiring { get; init; } = 256;
}
