using Google.Protobuf;
using JobServer.Execution;
using JobServer.Model;
using JobServer.Protocol.Bridge;
using JobServer.Spark.Bridge.Connections;
using JobServer.Spark.Bridge.Stores;
using JobServer.Spark.Engine.Applications;
using JobServer.Storage;

namespace JobServer.Spark.Engine.Jobs;

/// <summary>A job's store, as the coordinator uses it and as executors reach it.</summary>
internal sealed class JobStore : IDisposable
{
    private readonly SparkApplication application;
    private readonly StoreServer server;

    public JobStore(SparkApplication application, ExecutionRequest job, string scratchFolder)
    {
        this.application = application;
        var address = job.Streaming.CheckpointDir is { } folder ? StoreAddress.Parse(folder) : new StoreAddress(false, Path.GetFullPath(job.StoreFolder));
        Folder = address.Folder;
        Kind = address.IsHadoop ? StoreKind.Hadoop : application.Shape.IsLocal ? StoreKind.Local : StoreKind.Coordinator;
        Files = address.IsHadoop ? new RemoteFileStore(Folder, AskDriver) : new LocalFileStore(Folder, durable: job.Streaming.CheckpointDir is not null);
        server = new StoreServer(Files, scratchFolder);
    }

    public IFileStore Files { get; }

    public StoreKind Kind { get; }

    public string Folder { get; }

    public void Answer(string worker, WorkerMessage request) => _ = Task.Run(() =>
    {
        Fields answer;
        try
        {
            answer = server.Serve(new PayloadReader(request.FileRequest.Memory));
        }
        catch (Exception error)
        {
            // The worker waits for an answer, whatever it is.
            answer = new Fields().Add((int)FileStatus.Failed).Add(error.Message);
        }

        application.Workers.Tell(worker, new CoordinatorMessage { Job = request.Job, Id = request.Id, FileAnswer = UnsafeByteOperations.UnsafeWrap(answer.Body) });
    });

    public void Dispose() => server.Dispose();

    private PayloadReader AskDriver(Fields request)
    {
        try
        {
            return application.Driver.CallAsync(DriverCommand.File, request).GetAwaiter().GetResult();
        }
        catch (Exception error) when (error is SparkException or FailureException)
        {
            throw new IOException($"Could not reach {Files.Location}: {error.Message}", error);
        }
    }
}
