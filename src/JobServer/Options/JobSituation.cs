using JobServer.Protocol;
using JobServer.Spark.Jars;

namespace JobServer.Options;

/// <summary>What is done with a job.</summary>
internal enum JobRoute
{
    Embedded,

    /// <summary>It runs in an application that the server submits.</summary>
    Spark,

    /// <summary>It is written to a job jar, or runs from one.</summary>
    JobJar,
}

/// <summary>All that decides whether an option or a flag has an effect on a job.</summary>
/// <param name="Master">The Spark master that the job and the server name between them, if any.</param>
internal sealed record JobSituation(JobOptions Options, Plan Plan, JobRoute Route, string? Master);
