using Google.Protobuf;
using Grpc.Core;
using Grpc.Net.Client;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Pipelines;

namespace JobServer.Tests.Server;

/// <summary>The client's side of staging, as the SDKs have it. It serves only the files and URLs in <see cref="Files"/>.</summary>
internal sealed class StagingClient
{
    /// <summary>The content of each artifact, by its path or URL.</summary>
    public Dictionary<string, string> Files { get; } = [];

    /// <summary>The server's requests, in order. Each is "resolve", or the path or URL of an artifact.</summary>
    public List<string> Asked { get; } = [];

    public int ChunkLength { get; init; } = 1 << 20;

    /// <summary>Runs after each chunk is sent. If it returns false, the client drops the connection.</summary>
    public Func<Task<bool>> AfterChunk { get; init; } = () => Task.FromResult(true);

    /// <summary>Gives the artifacts with which the client replaces one that it is asked to resolve.</summary>
    public Func<ArtifactInformation, ArtifactInformation[]> Resolve { get; init; } = artifact => [artifact];

    /// <summary>A client that has one file.</summary>
    public static StagingClient With(string path, string content) => new() { Files = { [path] = content } };

    public async Task StageAsync(PrepareJobResponse prepared)
    {
        using var channel = GrpcChannel.ForAddress($"http://{prepared.ArtifactStagingEndpoint.Url}", TestServer.WithoutProxy());
        var service = new ArtifactStagingService.ArtifactStagingServiceClient(channel);
        using var call = service.ReverseArtifactRetrievalService(TestServer.WithDeadline);
        await call.RequestStream.WriteAsync(new() { StagingToken = prepared.StagingSessionToken });

        // The next request is awaited while the present one is being answered, to catch a server that sends it too early.
        var nextRequest = call.ResponseStream.MoveNext();
        while (await nextRequest)
        {
            var request = call.ResponseStream.Current;
            nextRequest = call.ResponseStream.MoveNext();
            foreach (var reply in RepliesTo(request))
            {
                // Only an error may overtake a reply. Replies carry no id, so a second request would be ambiguous.
                Assert.False(nextRequest.IsCompleted && await nextRequest, "The server sent a request before the last was answered.");
                await SendAsync(call.RequestStream, reply, nextRequest);
                var wasChunk = reply.GetArtifactResponse is { Data.IsEmpty: false };
                if (wasChunk && !await AfterChunk())
                {
                    return;
                }
            }
        }
    }

    private static async Task SendAsync(
        IClientStreamWriter<ArtifactResponseWrapper> stream, ArtifactResponseWrapper reply, Task nextRequest)
    {
        try
        {
            await stream.WriteAsync(reply);
        }
        catch (RpcException)
        {
            // The server's own status arrives on the reading side, and is the better exception to throw.
            await nextRequest;
            throw;
        }
    }

    private static string PathOrUrlOf(ArtifactInformation artifact) => artifact.TypeUrn == "beam:artifact:type:url:v1"
        ? ArtifactUrlPayload.Parser.ParseFrom(artifact.TypePayload).Url
        : Requests.FileOf(artifact).Path;

    private IEnumerable<ArtifactResponseWrapper> RepliesTo(ArtifactRequestWrapper request)
    {
        if (request.ResolveArtifact is { } resolve)
        {
            Asked.Add("resolve");
            yield return new() { ResolveArtifactResponse = new() { Replacements = { resolve.Artifacts.SelectMany(Resolve) } } };
            yield break;
        }

        var path = PathOrUrlOf(request.GetArtifact.Artifact);
        Asked.Add(path);
        foreach (var chunk in Files[path].Chunk(ChunkLength))
        {
            yield return new() { GetArtifactResponse = new() { Data = ByteString.CopyFromUtf8(new string(chunk)) } };
        }

        yield return new() { GetArtifactResponse = new(), IsLast = true };
    }
}
