using JobServer.Protocol;
using JobServer.Spark.Bridge.Messages;

namespace JobServer.Spark.Engine.Jobs;

/// <summary>The names that one job's steps and Spark jobs have in a driver which other jobs share, and in Spark's UI.</summary>
/// <param name="pool">The number of the job's pool in Spark's fair scheduler.</param>
internal sealed class DriverNames(JobSpec job, int pool)
{
    private const int MaxDisplayNameLength = 300;

    /// <summary>Stands for the job in all messages. The job's id would not do, because a job that resumes keeps its id.</summary>
    public string JobKey { get; } = Guid.NewGuid().ToString("N");

    /// <summary>A step is named after all the user's transforms in it, which can be too long for Spark's UI.</summary>
    public static string DisplayName(string name) => name.Length > MaxDisplayNameLength ? name[..MaxDisplayNameLength] + "…" : name;

    public string StepKey(long step) => $"{JobKey}/{step}";

    /// <summary>Each Spark job has a group of its own, so that it can be cancelled alone.</summary>
    public SparkJobLabels LabelsFor(long call, string name) => new(
        JobGroup: $"{job.JobId}/{call}",
        Description: $"{job.JobName}: {DisplayName(name)}",
        CallSite: DisplayName(name),
        Pool: $"beam-{pool}");
}
