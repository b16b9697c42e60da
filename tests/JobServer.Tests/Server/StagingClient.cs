using Google.Protobuf;
using Grpc.Core;
using Grpc.Net.Client;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Pipelines;

namespace JobServer.Tests.Server;

/// <summary>The client's side of staging, as the SDKs have it. It serves files and URLs from <see cref="Files"/>, and nothing else.</summary>
internal sealed class StagingClient
{
    public Dictionary<string, string> Files { get; } = [];

    /// <summary>"resolve", or the path that was asked for.</summary>
    public List<string> Asked { get; } = [];

    public int ChunkLength { get; init; } = 1 << 20;

    /// <summary>Runs after each chunk. Returning false drops the connection.</summary>
    public Func<Task<bool>> AfterChunk { get; init; } = () => Task.FromResult(true);

    public Func<ArtifactInformation, ArtifactInformation[]> Resolve { get; init; } = artifact => [artifact];

    public async Task StageAsync(PrepareJobResponse prepared)
    {
        using var channel = GrpcChannel.ForAddress($"http://{prepared.ArtifactStagingEndpoint.Url}", new() { HttpHandler = new SocketsHttpHandler { UseProxy = false }, DisposeHttpClient = true });
        using var call = new ArtifactStagingService.ArtifactStagingServiceClient(channel).ReverseArtifactRetrievalService(TestServer.InTime);
        await call.RequestStream.WriteAsync(new() { StagingToken = prepared.StagingSessionToken });
        for (var next = call.ResponseStream.MoveNext(); await next;)
        {
            var request = call.ResponseStream.Current;
            next = call.ResponseStream.MoveNext();
            foreach (var reply in Replies(request))
            {
                // Only an error may overtake a reply: replies carry no id, so a second request would be ambiguous.
                Assert.False(next.IsCompleted && await next, "The server sent a request before the last was answered.");
                await SendAsync(call.RequestStream, reply, next);
                if (reply.GetArtifactResponse is { Data.IsEmpty: false } && !await AfterChunk())
                {
                    return;
                }
            }
        }
    }

    private static async Task SendAsync(IClientStreamWriter<ArtifactResponseWrapper> stream, ArtifactResponseWrapper reply, Task next)
    {
        try
        {
            await stream.WriteAsync(reply);
        }
        catch (RpcException)
        {
            // The server's own status is on the reading side.
            await next;
            throw;
        }
    }

    private IEnumerable<ArtifactResponseWrapper> Replies(ArtifactRequestWrapper request)
    {
        if (request.ResolveArtifact is { } resolve)
        {
            Asked.Add("resolve");
            return [new() { ResolveArtifactResponse = new() { Replacements = { resolve.Artifacts.SelectMany(Resolve) } } }];
        }

        var artifact = request.GetArtifact.Artifact;
        Asked.Add(artifact.TypeUrn == "beam:artifact:type:url:v1" ? ArtifactUrlPayload.Parser.ParseFrom(artifact.TypePayload).Url : Requests.FileOf(artifact).Path);
        return Files[Asked[^1]].Chunk(ChunkLength)
            .Select(chunk => new ArtifactResponseWrapper { GetArtifactResponse = new() { Data = ByteString.CopyFromUtf8(new string(chunk)) } })
            .Append(new() { GetArtifactResponse = new(), IsLast = true });
    }
}
