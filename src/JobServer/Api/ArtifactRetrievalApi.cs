using Google.Protobuf;
using Grpc.Core;
using JobServer.Artifacts;
using JobServer.Jobs;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Pipelines;

namespace JobServer.Api;

/// <summary>
/// Beam's ArtifactRetrievalService, for a client that wants its own files back; harnesses get theirs from their worker.
/// The job's staging token, in a header, says whose files may be read.
/// </summary>
internal sealed class ArtifactRetrievalApi(Preparations preparations, JobRegistry registry) : ArtifactRetrievalService.ArtifactRetrievalServiceBase
{
    public const string TokenHeader = "staging_token";

    private const int ChunkBytes = 64 << 10;

    public override Task<ResolveArtifactsResponse> ResolveArtifacts(ResolveArtifactsRequest request, ServerCallContext context) =>
        Task.FromResult(new ResolveArtifactsResponse { Replacements = { request.Artifacts } });

    public override async Task GetArtifact(GetArtifactRequest request, IServerStreamWriter<GetArtifactResponse> responseStream, ServerCallContext context)
    {
        var token = context.RequestHeaders.GetValue(TokenHeader) ?? "";
        var artifacts = preparations.ArtifactsOf(token) ?? registry.ArtifactsOf(token)
            ?? throw Statuses.Error(StatusCode.PermissionDenied, $"Send the staging token of a job that has not ended, in the header {TokenHeader}.");

        // Boot programs rewrite the role, so only the type's payload identifies the file.
        if (!artifacts.Files.TryGetValue(Sha256(request.Artifact), out var path))
        {
            throw Statuses.Error(StatusCode.NotFound, "This job staged no such artifact.");
        }

        await using var file = File.OpenRead(path);
        var buffer = new byte[ChunkBytes];
        while (await file.ReadAsync(buffer, context.CancellationToken) is > 0 and var count)
        {
            await responseStream.WriteAsync(new() { Data = UnsafeByteOperations.UnsafeWrap(buffer.AsMemory(0, count)) }, context.CancellationToken);
        }
    }

    private static string Sha256(ArtifactInformation? artifact)
    {
        try
        {
            return StagedNames.Source(artifact ?? new()).Sha256;
        }
        catch (InvalidProtocolBufferException)
        {
            return "";
        }
    }
}
