namespace JobServer.Execution.Tests.Simulation;

/// <summary>The forms of a scenario's pipeline. They all give the same results, apart from the branch that one of them adds.</summary>
internal enum PipelineVersion
{
    Original,

    /// <summary>
    /// Stateless steps are added or removed, each stateful transform has a new name, which a mapping gives, and a stream has one more
    /// stateful branch.
    /// </summary>
    Changed,

    /// <summary>Each stateful transform has yet another name, and there is no mapping, so no saved state fits.</summary>
    Unfit,
}
