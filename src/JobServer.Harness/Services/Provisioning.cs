using System.Buffers;
using Google.Protobuf.WellKnownTypes;
using Grpc.Core;
using JobServer.Harness.Environments;
using JobServer.Harness.Transport;
using JobServer.Model;
using JobServer.Protocol.Fn;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Pipelines;

namespace JobServer.Harness.Services;

/// <summary>What a boot program asks for before it starts the SDK: provision info and artifacts.</summary>
internal static class Provisioning
{
    public const string FileType = "beam:artifact:type:file:v1";
    private const string EmbeddedType = "beam:artifact:type:embedded:v1";

    /// <summary>Well under the 4 MiB that a gRPC client takes by default.</summary>
    private const int ChunkBytes = 1 << 20;

    public static IReadOnlyList<string> RunnerCapabilities { get; } =
    [
        "beam:protocol:monitoring_info_short_ids:v1",
        "beam:protocol:control_response_elements_embedding:v1",
        "beam:protocol:multimap_keys_values_side_input:v1",
    ];

    public static async Task GetInfoAsync(GrpcCall call, SdkHarness harness)
    {
        await call.ReadOneAsync(GetProvisionInfoRequest.Parser, limit: 4096);
        if (harness.Launcher is ExternalLauncher pool)
        {
            await harness.Job.Registry.PoolTurns.TakeAsync(pool.Url, harness);
        }

        harness.Reached(StartupStep.Provisioned);
        var endpoint = new ApiServiceDescriptor { Url = harness.Launcher.Address };
        var info = new ProvisionInfo
        {
            PipelineOptions = harness.Job.Spec.Options ?? new Struct(),
            ControlEndpoint = endpoint,
            LoggingEndpoint = endpoint,
            ArtifactEndpoint = endpoint,
            Dependencies = { harness.Launcher.Environment.Dependencies },
            RunnerCapabilities = { RunnerCapabilities },
        };
        await call.WriteAsync(Wire.Frame(new GetProvisionInfoResponse { Info = info }), harness.Closed);
    }

    /// <summary>Artifacts were resolved when they were staged.</summary>
    public static async Task ResolveArtifactsAsync(GrpcCall call, SdkHarness harness)
    {
        var request = await call.ReadOneAsync(ResolveArtifactsRequest.Parser, harness.Job.MaxMessageBytes);
        await call.WriteAsync(Wire.Frame(new ResolveArtifactsResponse { Replacements = { request.Artifacts } }), harness.Closed);
    }

    public static async Task GetArtifactAsync(GrpcCall call, SdkHarness harness)
    {
        var request = await call.ReadOneAsync(GetArtifactRequest.Parser, harness.Job.MaxMessageBytes);
        harness.Reached(StartupStep.FetchedArtifacts);
        await using var content = Open(request.Artifact ?? new ArtifactInformation(), harness.Job);
        var chunk = BufferPool.Rent(ChunkBytes);
        try
        {
            using var head = new ByteBuffer();
            while (await content.ReadAsync(chunk.AsMemory(0, ChunkBytes), harness.Closed) is > 0 and var count)
            {
                head.Clear();
                var frame = head.BeginFrame();
                head.WriteTag(GetArtifactResponse.DataFieldNumber);
                head.WriteVarint(count);
                head.EndFrame(frame, count);
                call.Response.Write(head.Span);
                await call.WriteAsync(chunk.AsMemory(0, count), harness.Closed);
            }
        }
        finally
        {
            BufferPool.Return(chunk);
        }
    }

    /// <returns>The local file of a staged artifact. Only its digest counts: the path is never opened, and boot programs rewrite the role.</returns>
    public static string? Locate(ArtifactInformation artifact, HarnessContext job) =>
        artifact.TypeUrn == FileType && ArtifactFilePayload.Parser.ParseFrom(artifact.TypePayload).Sha256 is { Length: > 0 } sha256 && sha256.All(char.IsAsciiLetterOrDigit)
            ? job.Artifacts.Find(sha256)
            : null;

    private static Stream Open(ArtifactInformation artifact, HarnessContext job) => artifact.TypeUrn switch
    {
        FileType => File.OpenRead(Locate(artifact, job) ?? throw new RpcException(new Status(StatusCode.NotFound, "The job has no artifact with that sha256."))),
        EmbeddedType => new MemoryStream(EmbeddedFilePayload.Parser.ParseFrom(artifact.TypePayload).Data.ToByteArray()),
        _ => throw new RpcException(new Status(StatusCode.Unimplemented, "Only artifacts that were staged with the job can be fetched.")),
    };
}
