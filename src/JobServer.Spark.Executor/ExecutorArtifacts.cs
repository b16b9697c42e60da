using JobServer.Platform;
using JobServer.Spark.Bridge;

namespace JobServer.Spark.Executor;

/// <summary>The artifacts on this executor's disk, which all its jobs share. Any thread may call it.</summary>
internal sealed class ExecutorArtifacts
{
    private const long MaxIdleBytes = 1 << 30;

    private readonly string _folder;
    private readonly ContentCache _cache;

    public ExecutorArtifacts(string scratchFolder)
    {
        _folder = Directory.CreateDirectory(Path.Combine(scratchFolder, "artifacts")).FullName;
        _cache = new ContentCache(MaxIdleBytes, name => Folders.TryDelete(PathOf(name)));
    }

    /// <summary>Holds an artifact until <see cref="Release"/>. If it is not here yet, this blocks to fetch it through a task.</summary>
    /// <returns>The path of its file.</returns>
    public string Hold(string sha256, string broadcastName, TaskConnection task, CancellationToken cancel)
    {
        Task<long> Fetch(string name)
        {
            using var file = File.Create(PathOf(name));
            task.FetchBroadcast(broadcastName, file, cancel);
            return Task.FromResult(file.Length);
        }

        return PathOf(_cache.HoldAsync(sha256, Fetch, cancel).GetAwaiter().GetResult());
    }

    public void Release(string sha256) => _cache.Release(sha256);

    private string PathOf(string name) => Path.Combine(_folder, name);
}
