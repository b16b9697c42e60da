using Google.Protobuf;
using JobServer.Execution;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Protocol.Bridge;
using JobServer.Spark.Bridge.Messages;
using JobServer.Spark.Bridge.Stores;
using JobServer.Spark.Engine.Applications;
using JobServer.Storage;

namespace JobServer.Spark.Engine.Jobs;

/// <summary>
/// The store of a job's state files, which the coordinator and all the workers share. It decides how each of them reaches the
/// store, and serves the workers if the store is on this machine. Any thread may call it.
/// </summary>
internal sealed class SharedFileStore : IDisposable
{
    private readonly SparkApplication _application;
    private readonly StoreServer _server;

    public SharedFileStore(SparkApplication application, ExecutionRequest job, string scratchFolder)
    {
        _application = application;
        var checkpointDir = job.Streaming.CheckpointDir;
        var address = checkpointDir is null ? StoreAddress.Local(job.StoreFolder) : StoreAddress.Parse(checkpointDir);
        Folder = address.Folder;
        IsDurable = checkpointDir is not null;
        if (address.IsHadoop)
        {
            Kind = StoreKind.Hadoop;
            Files = new RemoteFileStore(Folder, SendToDriver);
        }
        else
        {
            Kind = application.Shape.IsLocal ? StoreKind.Local : StoreKind.Coordinator;
            Files = new LocalFileStore(Folder, IsDurable);
        }

        _server = new StoreServer(Files, scratchFolder);
    }

    /// <summary>The store, as the coordinator uses it.</summary>
    public IFileStore Files { get; }

    /// <summary>How workers reach the store.</summary>
    public StoreKind Kind { get; }

    public string Folder { get; }

    /// <summary>Whether the store holds checkpoints, so that an upload must wait for the disk.</summary>
    public bool IsDurable { get; }

    /// <summary>Serves a worker's request on another thread, since the caller's thread reads for all jobs.</summary>
    public void OnFileRequest(string worker, WorkerMessage request) => _ = Task.Run(() =>
    {
        var answer = UnsafeByteOperations.UnsafeWrap(Serve(request.FileRequest));
        _application.Workers.Send(worker, new CoordinatorMessage { Job = request.Job, Id = request.Id, FileAnswer = answer });
    });

    public IFileStore OpenHadoopFolder(string address) => new RemoteFileStore(address, SendToDriver);

    public void Dispose() => _server.Dispose();

    private ReadOnlyMemory<byte> Serve(ByteString request)
    {
        try
        {
            return _server.Serve(PayloadReader.Decode<FileRequest>(request.Memory));
        }
        catch (Exception e)
        {
            // The worker waits for an answer, whatever has gone wrong.
            _application.Log.Warn($"A worker's request for a file in {Files.Location} could not be served: {e}");
            return StoreServer.FailureAnswer(e);
        }
    }

    private PayloadReader SendToDriver(FileRequest request)
    {
        try
        {
            return _application.Driver.CallAsync(request).GetAwaiter().GetResult();
        }
        catch (SparkException e)
        {
            throw new IOException($"Could not reach {Files.Location}: {e.Message}", e);
        }
        catch (FailureException e)
        {
            // The driver has gone, and this store has no other way to Hadoop.
            throw new NonRetryableStoreException($"Could not reach {Files.Location}: {e.Message}", e);
        }
    }
}
