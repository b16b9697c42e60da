using JobServer.Protocol;
using JobServer.Spark.Bridge.Connections;

namespace JobServer.Spark.Bridge;

/// <summary>The names that one job's things have in a driver that other jobs share, and in Spark's UI.</summary>
public sealed class JobLabels(JobSpec job, int pool)
{
    private const int MaxNameLength = 300;

    /// <summary>New each time, as a job that resumes keeps its id. Also the name of the broadcast of its parcel.</summary>
    public string Key { get; } = Guid.NewGuid().ToString("N");

    public static string Broadcast(string jobKey, string name) => $"{jobKey}/{name}";

    public static string Shorten(string name) => name.Length > MaxNameLength ? name[..MaxNameLength] + "…" : name;

    public string Step(long step) => $"{Key}/{step}";

    /// <summary>A Spark job's group, description, call site and pool. Each has a group of its own, so it can be cancelled alone.</summary>
    public Fields For(long call, string name) =>
        new Fields().Add($"{job.JobId}/{call}").Add($"{job.JobName}: {Shorten(name)}").Add(Shorten(name)).Add($"beam-{pool}");

    /// <summary>Writes the steps that some tasks read, and then each task's preferred location and buckets.</summary>
    public Fields AddReads(Fields fields, IReadOnlyList<(string Location, IReadOnlyList<BucketRead> Reads)> tasks)
    {
        var steps = tasks.SelectMany(task => task.Reads).Select(read => read.Step).Distinct().ToList();
        var places = steps.Index().ToDictionary(step => step.Item, step => step.Index);
        fields.Add([.. steps.Select(Step)]).Add(tasks.Count);
        foreach (var (location, reads) in tasks)
        {
            fields.Add(location).Add(reads.Count);
            foreach (var read in reads)
            {
                fields.Add(places[read.Step]).Add(read.Bucket);
            }
        }

        return fields;
    }
}
