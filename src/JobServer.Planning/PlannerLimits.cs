namespace JobServer.Planning;

/// <summary>How intricate a pipeline may be. They keep the cost of planning in proportion to the pipeline's size.</summary>
public sealed record PlannerLimits
{
    /// <summary>How deep composite transforms may nest.</summary>
    public int MaxTransformDepth { get; init; } = 256;

    /// <summary>How deep coders may nest.</summary>
    public int MaxCoderDepth { get; init; } = 64;

    /// <summary>How many components a coder may have in all, counting one each time it is used.</summary>
    public int MaxCoderSize { get; init; } = 2000;

    /// <summary>
    /// How many connections may be repeated so that a Flatten's producers write straight to all of its readers.
    /// A Flatten that needs more gets a stage of its own.
    /// </summary>
    public int MaxFlattenWiring { get; init; } = 256;
}
