namespace JobServer.Spark.Engine.Jobs;

/// <summary>What the <see cref="Lineage"/> has found that the driver may now drop.</summary>
internal sealed class ReleaseSet
{
    /// <summary>Steps whose shuffle files are to be removed at once, with those of all their ancestors.</summary>
    public List<long> StepsToClean { get; } = [];

    /// <summary>Steps of which the driver only drops its reference. They are cleaned with a descendant, or by Spark's cleaner.</summary>
    public List<long> StepsToForget { get; } = [];

    public List<string> Broadcasts { get; } = [];

    public bool IsEmpty => StepsToClean.Count == 0 && StepsToForget.Count == 0 && Broadcasts.Count == 0;
}
