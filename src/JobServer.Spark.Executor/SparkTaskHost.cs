using JobServer.Model;
using JobServer.Platform;
using JobServer.Spark.Bridge;
using JobServer.Storage;
using JobServer.Worker;

namespace JobServer.Spark.Executor;

/// <summary>Gives one attempt at a task its input, output and broadcasts, through the connection to its Spark task.</summary>
/// <param name="hasInput">If the task reads no bucket, it is spared a round trip to the JVM to learn that.</param>
internal sealed class SparkTaskHost(string jobKey, TaskConnection task, IFileStore store, bool hasInput, CancellationToken cancel)
    : ITaskHost
{
    public IFileStore Store => store;

    public bool ReadInput(ByteBuffer block) => hasInput && task.ReadInput(block, cancel);

    public void WriteOutput(int bucket, ReadOnlySpan<byte> block) => task.WriteOutput(bucket, block);

    public void FetchBroadcast(string name, string localPath)
    {
        try
        {
            using var file = File.Create(localPath);
            task.FetchBroadcast(BroadcastNames.OfFile(jobKey, name), file, cancel);
        }
        catch
        {
            Folders.TryDelete(localPath);
            throw;
        }
    }

    /// <summary>Spark schedules the executor's slots, so the worker has none to lend.</summary>
    public IDisposable? TryBorrowSlot() => null;
}
