using JobServer.Protocol;

namespace JobServer.Options;

/// <summary>Where a job runs.</summary>
internal enum JobRoute
{
    /// <summary>It runs in the server's own process.</summary>
    Embedded,

    /// <summary>It runs in an application that the server submits.</summary>
    Spark,

    /// <summary>It is written to a job jar, or runs from one.</summary>
    JobJar,
}

/// <summary>All that decides whether an option or a flag has an effect on a job.</summary>
/// <param name="Master">The Spark master that the job and the server name between them, if any.</param>
internal sealed record JobSituation(JobOptions Options, Plan Plan, JobRoute Route, string? Master);
