using Google.Protobuf;
using Grpc.Core;
using JobServer.Artifacts;
using JobServer.Jobs;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Pipelines;

namespace JobServer.Api;

/// <summary>
/// Beam's ArtifactRetrievalService, for a client that wants its own staged files back. SDK harnesses get theirs from their worker.
/// The job's staging token, in a header, decides whose files may be read.
/// </summary>
internal sealed class ArtifactRetrievalApi(PreparedJobs preparedJobs, JobRegistry registry)
    : ArtifactRetrievalService.ArtifactRetrievalServiceBase
{
    private const string TokenHeader = "staging_token";
    private const int ChunkBytes = 64 << 10;

    // Staging has made a plain file of every artifact, so there is nothing left to resolve.
    public override Task<ResolveArtifactsResponse> ResolveArtifacts(ResolveArtifactsRequest request, ServerCallContext context) =>
        Task.FromResult(new ResolveArtifactsResponse { Replacements = { request.Artifacts } });

    public override async Task GetArtifact(
        GetArtifactRequest request, IServerStreamWriter<GetArtifactResponse> responseStream, ServerCallContext context)
    {
        var path = FindFile(request.Artifact, context.RequestHeaders.GetValue(TokenHeader) ?? "");
        await using var file = File.OpenRead(path);
        var buffer = new byte[ChunkBytes];
        while (true)
        {
            var count = await file.ReadAsync(buffer, context.CancellationToken);
            if (count == 0)
            {
                return;
            }

            // The chunk is serialized before the write completes, so the buffer can be used again without a copy.
            var chunk = UnsafeByteOperations.UnsafeWrap(buffer.AsMemory(0, count));
            await responseStream.WriteAsync(new GetArtifactResponse { Data = chunk }, context.CancellationToken);
        }
    }

    /// <returns>An empty string, which names no file, if the artifact is malformed or declares no hash.</returns>
    private static string DeclaredSha256(ArtifactInformation? artifact)
    {
        try
        {
            return ArtifactNames.Source(artifact ?? new()).Sha256;
        }
        catch (InvalidProtocolBufferException)
        {
            return "";
        }
    }

    private string FindFile(ArtifactInformation? artifact, string token)
    {
        // A job moves from the prepared jobs to the registry, so looking in this order cannot miss it.
        var artifacts = preparedJobs.ArtifactsOf(token) ?? registry.ArtifactsOf(token);
        if (artifacts is null)
        {
            var message = $"Send the staging token of a job that has not ended, in the header {TokenHeader}.";
            throw ApiErrors.Create(StatusCode.PermissionDenied, message);
        }

        // The SDKs' boot programs rewrite an artifact's role, so only the hash in its type's payload identifies the file.
        if (!artifacts.Files.TryGetValue(DeclaredSha256(artifact), out var path))
        {
            throw ApiErrors.Create(StatusCode.NotFound, "This job staged no such artifact.");
        }

        return path;
    }
}
