using System.Collections.Concurrent;
using Google.Protobuf;
using JobServer.Execution;
using JobServer.Protocol.Bridge;
using JobServer.Spark.Bridge;
using JobServer.Spark.Bridge.Messages;
using JobServer.Spark.Engine.Applications;

namespace JobServer.Spark.Engine.Jobs;

/// <summary>
/// Broadcasts what one job's workers need: the job's spec and artifacts when it opens, and the files of its side inputs as they are
/// made. Calls may overlap.
/// </summary>
internal sealed class BroadcastPublisher(SparkApplication application, DriverNames names, DriverResources resources)
{
    private const int MaxParallelArtifacts = 4;

    private readonly ConcurrentDictionary<string, string> _artifactNamesBySha256 = [];

    /// <summary>
    /// The broadcasts that every step is given, because any task may be the job's first on its executor, and must then fetch them.
    /// </summary>
    public IEnumerable<string> CommonBroadcasts =>
        [BroadcastNames.OfJob(names.JobKey), BroadcastNames.HadoopSettings, .. _artifactNamesBySha256.Values];

    public async Task PublishJobAsync(ExecutionRequest job, SharedFileStore store, CancellationToken cancel)
    {
        var options = new ParallelOptions { MaxDegreeOfParallelism = MaxParallelArtifacts, CancellationToken = cancel };
        await Parallel.ForEachAsync(job.Artifacts, options, (artifact, stop) => HoldArtifactAsync(artifact.Key, artifact.Value, stop));
        if (store.Kind == StoreKind.Hadoop)
        {
            await application.Driver.ExecuteAsync(BareCommand.BroadcastHadoop, "send its Hadoop settings to the executors");
        }

        var broadcast = new JobBroadcast
        {
            Spec = job.Spec,
            Artifacts = { _artifactNamesBySha256 },
            StoreKind = store.Kind,
            Store = store.Folder,
            Durable = store.IsDurable,
        };
        await PublishAsync(BroadcastNames.OfJob(names.JobKey), new MemoryStream(broadcast.ToByteArray()), cancel);
    }

    public async Task PublishFileAsync(string fileName, string localPath, CancellationToken cancel)
    {
        await using var file = File.OpenRead(localPath);
        await PublishAsync(BroadcastNames.OfFile(names.JobKey, fileName), file, cancel);
    }

    public void ReleaseFiles(IEnumerable<string> fileNames) =>
        resources.ReleaseBroadcasts(fileNames.Select(fileName => BroadcastNames.OfFile(names.JobKey, fileName)));

    /// <summary>Artifacts belong to the application, which may keep them for the next job.</summary>
    public void ReleaseArtifacts()
    {
        foreach (var sha256 in _artifactNamesBySha256.Keys)
        {
            application.Artifacts.Release(sha256);
        }
    }

    private async ValueTask HoldArtifactAsync(string sha256, string localPath, CancellationToken cancel)
    {
        async Task<long> BroadcastAsync(string name)
        {
            await using var file = File.OpenRead(localPath);
            return await application.BroadcastAsync(name, file, cancel);
        }

        _artifactNamesBySha256[sha256] = await application.Artifacts.HoldAsync(sha256, BroadcastAsync, cancel);
    }

    private async Task PublishAsync(string name, Stream content, CancellationToken cancel)
    {
        resources.Lineage.AddBroadcast(name);
        try
        {
            await application.BroadcastAsync(name, content, cancel);
        }
        catch
        {
            resources.ReleaseBroadcasts([name]);
            throw;
        }
    }
}
