using System.Security.Cryptography;
using Google.Protobuf;
using Grpc.Core;
using JobServer.Protocol.Fn;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Pipelines;
using JobServer.Testing.Sdk;

namespace JobServer.Testing.SdkHarness;

/// <summary>Does what Beam's boot programs do: provisions, downloads and checks artifacts, then runs the harness.</summary>
public static class Boot
{
    private const string StagingTo = "beam:artifact:role:staging_to:v1";

    public static async Task RunAsync(string workerId, string provisionUrl, string semiPersistDir, CancellationToken cancel)
    {
        using var connection = new Connection(workerId, null, cancel);
        var info = (await new ProvisionService.ProvisionServiceClient(connection.ChannelTo(provisionUrl)).GetProvisionInfoAsync(new(), connection.Options)).Info;
        if (info.ControlEndpoint is null || info.LoggingEndpoint is null || info.ArtifactEndpoint is null)
        {
            throw new InvalidDataException("The provision info lacks a control, logging or artifact endpoint.");
        }

        if (info.Dependencies.Count == 0)
        {
            await ScriptedHarness.RunAsync(workerId, info.ControlEndpoint.Url, info.LoggingEndpoint.Url, cancel);
            return;
        }

        var folder = Library.ArtifactFolder = Directory.CreateDirectory(Path.Combine(semiPersistDir, $"staged-{Guid.NewGuid():N}")).FullName;
        try
        {
            var artifacts = new ArtifactRetrievalService.ArtifactRetrievalServiceClient(connection.ChannelTo(info.ArtifactEndpoint.Url));
            foreach (var artifact in (await artifacts.ResolveArtifactsAsync(new() { Artifacts = { info.Dependencies } }, connection.Options)).Replacements)
            {
                await DownloadAsync(artifacts, artifact, folder, connection.Options);
            }

            await ScriptedHarness.RunAsync(workerId, info.ControlEndpoint.Url, info.LoggingEndpoint.Url, cancel);
        }
        finally
        {
            Directory.Delete(folder, recursive: true);
        }
    }

    private static async Task DownloadAsync(ArtifactRetrievalService.ArtifactRetrievalServiceClient artifacts, ArtifactInformation artifact, string folder, CallOptions options)
    {
        // A URL's payload has the same two fields as a file's.
        var source = artifact.TypeUrn is "beam:artifact:type:file:v1" or "beam:artifact:type:url:v1" ? ArtifactFilePayload.Parser.ParseFrom(artifact.TypePayload) : null;
        var name = artifact.RoleUrn == StagingTo
            ? ArtifactStagingToRolePayload.Parser.ParseFrom(artifact.RolePayload).StagedName
            : Path.GetFileName(source?.Path) ?? throw new InvalidDataException($"An artifact of type {artifact.TypeUrn} has no staged name.");
        var request = new ArtifactInformation(artifact) { RoleUrn = StagingTo, RolePayload = new ArtifactStagingToRolePayload { StagedName = name }.ToByteString() };
        var path = Path.Combine(folder, name);
        Directory.CreateDirectory(Path.GetDirectoryName(path)!);
        await using var file = File.Create(path);
        using var call = artifacts.GetArtifact(new() { Artifact = request }, options);
        await foreach (var chunk in call.ResponseStream.ReadAllAsync())
        {
            await file.WriteAsync(chunk.Data.Memory);
        }

        file.Position = 0;
        var actual = Convert.ToHexStringLower(await SHA256.HashDataAsync(file));
        if (source is { Sha256.Length: > 0 } && source.Sha256 != actual)
        {
            throw new InvalidDataException($"Artifact {name} has SHA-256 {actual}, not {source.Sha256}.");
        }
    }
}
