using Google.Protobuf;
using Grpc.Core;
using JobServer.Model;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Pipelines;

namespace JobServer.Harness.Services;

/// <summary>Beam's ArtifactRetrievalService as a worker offers it: a boot program downloads the files of its own job from here.</summary>
internal sealed class HarnessArtifactApi : ArtifactRetrievalService.ArtifactRetrievalServiceBase
{
    private const string EmbeddedArtifactType = "beam:artifact:type:embedded:v1";

    /// <summary>This is well under the 4 MiB that a gRPC client takes by default.</summary>
    private const int ChunkBytes = 1 << 20;

    /// <summary>Returns the artifacts as they are, since they were resolved when they were staged.</summary>
    public override Task<ResolveArtifactsResponse> ResolveArtifacts(ResolveArtifactsRequest request, ServerCallContext context) =>
        Task.FromResult(new ResolveArtifactsResponse { Replacements = { request.Artifacts } });

    public override async Task GetArtifact(
        GetArtifactRequest request, IServerStreamWriter<GetArtifactResponse> responseStream, ServerCallContext context)
    {
        var harness = AdmittedCall.HarnessOf(context);
        harness.RecordStartupStep(StartupStep.FetchedArtifacts);
        await using var content = Open(request.Artifact ?? new ArtifactInformation(), harness.Job);
        var chunk = BufferPool.Rent(ChunkBytes);
        try
        {
            while (true)
            {
                var count = await content.ReadAsync(chunk.AsMemory(0, ChunkBytes), harness.Closed);
                if (count == 0)
                {
                    return;
                }

                // The write has copied the bytes by the time it completes, so the array can be used again.
                var response = new GetArtifactResponse { Data = UnsafeByteOperations.UnsafeWrap(chunk.AsMemory(0, count)) };
                await responseStream.WriteAsync(response, harness.Closed);
            }
        }
        finally
        {
            BufferPool.Return(chunk);
        }
    }

    private static Stream Open(ArtifactInformation artifact, HarnessContext job)
    {
        if (artifact.TypeUrn == EmbeddedArtifactType)
        {
            return new MemoryStream(EmbeddedFilePayload.Parser.ParseFrom(artifact.TypePayload).Data.ToByteArray());
        }

        if (artifact.TypeUrn != HarnessContext.FileArtifactType)
        {
            throw new RpcException(new Status(StatusCode.Unimplemented, "Only artifacts that were staged with the job can be fetched."));
        }

        var file = job.FindStagedFile(artifact);
        if (file is null)
        {
            throw new RpcException(new Status(StatusCode.NotFound, "The job has no artifact with that sha256."));
        }

        return File.OpenRead(file);
    }
}
