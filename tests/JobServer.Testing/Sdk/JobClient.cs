using Google.Protobuf;
using Grpc.Core;
using Grpc.Net.Client;
using JobServer.Model;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Pipelines;
using JobServer.Testing.SdkHarness;

namespace JobServer.Testing.Sdk;

/// <summary>Submits pipelines over the Job API, and serves those in loopback from its own worker pool.</summary>
public sealed class JobClient : IAsyncDisposable
{
    private GrpcChannel _channel;

    private JobClient(string address, WorkerPool pool)
    {
        (_channel, Pool) = (Connection.Dial(address), pool);
        Jobs = new(_channel);
    }

    public JobService.JobServiceClient Jobs { get; private set; }

    public WorkerPool Pool { get; }

    /// <param name="address">As <c>host:port</c>.</param>
    public static async Task<JobClient> ConnectAsync(string address) => new(address, await WorkerPool.StartAsync());

    /// <summary>Turns to another server. The pool stays where it is, so that resumed jobs find it.</summary>
    public void Redial(string address)
    {
        _channel.Dispose();
        _channel = Connection.Dial(address);
        Jobs = new(_channel);
    }

    /// <summary>Submits the pipeline, and throws unless it ends as DONE.</summary>
    public async Task<SubmittedJob> RunAsync(ScriptedPipeline pipeline)
    {
        var job = await SubmitAsync(pipeline);
        await job.EndsAsync(JobState.Types.Enum.Done);
        return job;
    }

    /// <summary>Prepares, stages and runs.</summary>
    /// <param name="edit">Changes the graph before it is sent.</param>
    public async Task<SubmittedJob> SubmitAsync(ScriptedPipeline pipeline, Action<Pipeline>? edit = null)
    {
        var prepared = await PrepareAsync(pipeline, edit);
        await StageAsync(prepared, pipeline.Artifacts);
        var run = await Jobs.RunAsync(new() { PreparationId = prepared.PreparationId }, deadline: DateTime.UtcNow + Eventually.Deadline);
        return new SubmittedJob(Jobs, run.JobId);
    }

    public async Task<PrepareJobResponse> PrepareAsync(ScriptedPipeline pipeline, Action<Pipeline>? edit = null)
    {
        var graph = pipeline.ToProto(Pool.Address);
        edit?.Invoke(graph);
        return await Jobs.PrepareAsync(new() { Pipeline = graph, PipelineOptions = pipeline.OptionsProto(), JobName = pipeline.Name }, deadline: DateTime.UtcNow + Eventually.Deadline);
    }

    /// <param name="vanishAfterChunks">Drops the connection after sending this many chunks.</param>
    public static async Task StageAsync(PrepareJobResponse prepared, IReadOnlyDictionary<string, byte[]> artifacts, int vanishAfterChunks = int.MaxValue)
    {
        using var channel = Connection.Dial(prepared.ArtifactStagingEndpoint.Url);
        using var call = new ArtifactStagingService.ArtifactStagingServiceClient(channel).ReverseArtifactRetrievalService(deadline: DateTime.UtcNow + Eventually.Deadline);
        await SendAsync(new() { StagingToken = prepared.StagingSessionToken });
        await foreach (var request in call.ResponseStream.ReadAllAsync())
        {
            if (request.ResolveArtifact is { } resolve)
            {
                await SendAsync(new() { ResolveArtifactResponse = new() { Replacements = { resolve.Artifacts } } });
                continue;
            }

            foreach (var chunk in artifacts[ArtifactFilePayload.Parser.ParseFrom(request.GetArtifact.Artifact.TypePayload).Path].Chunk(1 << 20))
            {
                await SendAsync(new() { GetArtifactResponse = new() { Data = ByteString.CopyFrom(chunk) } });
                if (--vanishAfterChunks == 0)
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
                // The server has ended the call. Reading gives its reason.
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
