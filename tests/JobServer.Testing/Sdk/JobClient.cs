using Google.Protobuf;
using Grpc.Core;
using Grpc.Net.Client;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Pipelines;
using JobServer.Testing.SdkHarness;

namespace JobServer.Testing.Sdk;

/// <summary>
/// The scripted SDK's client of the Job API. Like a real SDK in LOOPBACK mode it has a worker pool of its own, which runs the harnesses
/// of any pipeline that names no other environment.
/// </summary>
public sealed class JobClient : IAsyncDisposable
{
    private const int ArtifactChunkBytes = 1 << 20;

    private GrpcChannel _channel;

    private JobClient(string address, WorkerPool pool)
    {
        _channel = RunnerConnection.Dial(address);
        Jobs = new(_channel);
        Pool = pool;
    }

    public JobService.JobServiceClient Jobs { get; private set; }

    public WorkerPool Pool { get; }

    private static DateTime CallDeadline => DateTime.UtcNow + Eventually.Deadline;

    /// <param name="address">The server's address, as <c>host:port</c>.</param>
    public static async Task<JobClient> ConnectAsync(string address) => new(address, await WorkerPool.StartAsync());

    /// <summary>Connects to another server. The pool keeps its address, so that resumed jobs find it.</summary>
    public void Redial(string address)
    {
        _channel.Dispose();
        _channel = RunnerConnection.Dial(address);
        Jobs = new(_channel);
    }

    /// <summary>Submits the pipeline, and throws unless it ends as DONE.</summary>
    public async Task<SubmittedJob> RunAsync(ScriptedPipeline pipeline)
    {
        var job = await SubmitAsync(pipeline);
        await job.EndsAsync(JobState.Types.Enum.Done);
        return job;
    }

    /// <summary>Prepares the job, stages its artifacts and starts it, without waiting for it to end.</summary>
    /// <param name="edit">Changes the graph before it is sent.</param>
    public async Task<SubmittedJob> SubmitAsync(ScriptedPipeline pipeline, Action<Pipeline>? edit = null)
    {
        var prepared = await PrepareAsync(pipeline, edit);
        await StageAsync(prepared, pipeline.Artifacts);
        var run = await Jobs.RunAsync(new() { PreparationId = prepared.PreparationId }, deadline: CallDeadline);
        return new SubmittedJob(Jobs, run.JobId);
    }

    public async Task<PrepareJobResponse> PrepareAsync(ScriptedPipeline pipeline, Action<Pipeline>? edit = null)
    {
        var graph = pipeline.ToProto(Pool.Address);
        edit?.Invoke(graph);
        var request = new PrepareJobRequest { Pipeline = graph, PipelineOptions = pipeline.OptionsProto(), JobName = pipeline.Name };
        return await Jobs.PrepareAsync(request, deadline: CallDeadline);
    }

    /// <summary>Opens the staging call, and answers the server's requests to resolve and send artifacts until it ends the call.</summary>
    /// <param name="vanishAfterChunks">Drops the connection after sending this many chunks.</param>
    public static async Task StageAsync(
        PrepareJobResponse prepared, IReadOnlyDictionary<string, byte[]> artifacts, int vanishAfterChunks = int.MaxValue)
    {
        using var channel = RunnerConnection.Dial(prepared.ArtifactStagingEndpoint.Url);
        var staging = new ArtifactStagingService.ArtifactStagingServiceClient(channel);
        using var call = staging.ReverseArtifactRetrievalService(deadline: CallDeadline);
        var sentChunks = 0;
        await SendAsync(new() { StagingToken = prepared.StagingSessionToken });
        await foreach (var request in call.ResponseStream.ReadAllAsync())
        {
            if (request.ResolveArtifact is { } resolve)
            {
                await SendAsync(new() { ResolveArtifactResponse = new() { Replacements = { resolve.Artifacts } } });
                continue;
            }

            var path = ArtifactFilePayload.Parser.ParseFrom(request.GetArtifact.Artifact.TypePayload).Path;
            foreach (var chunk in artifacts[path].Chunk(ArtifactChunkBytes))
            {
                await SendAsync(new() { GetArtifactResponse = new() { Data = ByteString.CopyFrom(chunk) } });
                sentChunks++;
                if (sentChunks == vanishAfterChunks)
                {
                    return;
                }
            }

            await SendAsync(new() { GetArtifactResponse = new(), IsLast = true });
        }

        async Task SendAsync(ArtifactResponseWrapper message)
        {
            try
            {
                await call.RequestStream.WriteAsync(message);
            }
            catch (RpcException)
            {
                // The server has ended the call. Only a read throws the status that it ended with.
                await call.ResponseStream.MoveNext();
                throw;
            }
        }
    }

    public async ValueTask DisposeAsync()
    {
        _channel.Dispose();
        await Pool.DisposeAsync();
    }
}
