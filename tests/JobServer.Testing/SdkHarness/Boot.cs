using System.Security.Cryptography;
using Google.Protobuf;
using Grpc.Core;
using JobServer.Protocol.Fn;
using JobServer.Protocol.Pipelines;
using JobServer.Testing.Sdk;
using ArtifactClient = JobServer.Protocol.Jobs.ArtifactRetrievalService.ArtifactRetrievalServiceClient;

namespace JobServer.Testing.SdkHarness;

/// <summary>
/// Does what the boot program in one of Beam's SDK containers does: gets the provision info, downloads and checks the artifacts, and
/// then runs the harness.
/// </summary>
public static class Boot
{
    private const string StagingToRole = "beam:artifact:role:staging_to:v1";

    public static async Task RunAsync(string workerId, string provisionUrl, string semiPersistDir, CancellationToken cancel)
    {
        using var connection = new RunnerConnection(workerId, loggingUrl: null, cancel);
        var provision = new ProvisionService.ProvisionServiceClient(connection.ChannelTo(provisionUrl));
        var response = await provision.GetProvisionInfoAsync(new(), connection.Options);
        var info = response.Info;
        if (info.ControlEndpoint is null || info.LoggingEndpoint is null || info.ArtifactEndpoint is null)
        {
            throw new InvalidDataException("The provision info lacks a control, logging or artifact endpoint.");
        }

        if (info.Dependencies.Count == 0)
        {
            await ScriptedHarness.RunAsync(workerId, info.ControlEndpoint.Url, info.LoggingEndpoint.Url, cancel);
            return;
        }

        var folder = Directory.CreateDirectory(Path.Combine(semiPersistDir, $"staged-{Guid.NewGuid():N}")).FullName;
        Library.ArtifactFolder = folder;
        try
        {
            var artifacts = new ArtifactClient(connection.ChannelTo(info.ArtifactEndpoint.Url));
            var resolved = await artifacts.ResolveArtifactsAsync(new() { Artifacts = { info.Dependencies } }, connection.Options);
            foreach (var artifact in resolved.Replacements)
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

    private static async Task DownloadAsync(ArtifactClient artifacts, ArtifactInformation artifact, string folder, CallOptions options)
    {
        var source = SourceOf(artifact);
        var name = StagedName(artifact, source);
        var path = Path.Combine(folder, name);
        Directory.CreateDirectory(Path.GetDirectoryName(path)!);
        await using var file = File.Create(path);

        var requested = artifact.Clone();
        requested.RoleUrn = StagingToRole;
        requested.RolePayload = new ArtifactStagingToRolePayload { StagedName = name }.ToByteString();
        using var call = artifacts.GetArtifact(new() { Artifact = requested }, options);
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

    /// <summary>The path and hash of a file artifact, or those of a URL, whose payload has the same two fields. Otherwise null.</summary>
    private static ArtifactFilePayload? SourceOf(ArtifactInformation artifact)
    {
        var hasPath = artifact.TypeUrn is "beam:artifact:type:file:v1" or "beam:artifact:type:url:v1";
        return hasPath ? ArtifactFilePayload.Parser.ParseFrom(artifact.TypePayload) : null;
    }

    private static string StagedName(ArtifactInformation artifact, ArtifactFilePayload? source)
    {
        if (artifact.RoleUrn == StagingToRole)
        {
            return ArtifactStagingToRolePayload.Parser.ParseFrom(artifact.RolePayload).StagedName;
        }

        if (source is null)
        {
            throw new InvalidDataException($"An artifact of type {artifact.TypeUrn} has no staged name.");
        }

        return Path.GetFileName(source.Path);
    }
}
