namespace JobServer.Harness;

/// <summary>How far a harness has come towards connecting, in order. Messages about a late harness name its step.</summary>
internal enum StartupStep
{
    /// <summary>It has been asked for, but its worker pool has not answered.</summary>
    Requested,

    /// <summary>Its process runs, or its worker pool has answered.</summary>
    Started,

    /// <summary>It has asked for its provision info, and waits for its turn in a worker pool that another job uses too.</summary>
    Queued,

    Provisioned,

    FetchedArtifacts,
}
