using System.Runtime.CompilerServices;
using Google.Protobuf;
using Google.Protobuf.Collections;
using Grpc.Core;
using JobServer.Configuration;
using JobServer.Jobs;
using JobServer.Model.Environments;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Pipelines;

namespace JobServer.Artifacts;

/// <summary>
/// Pulls one job's artifacts from its client, over a stream that the client opened. Replies carry no request id, so only
/// one request is ever outstanding.
/// </summary>
/// <param name="heard">Called whenever the client says something.</param>
internal sealed class StagingSession(
    IAsyncStreamReader<ArtifactResponseWrapper> replies,
    IServerStreamWriter<ArtifactRequestWrapper> requests,
    ArtifactStore store,
    long maxBytes,
    Action heard)
{
    private readonly Dictionary<(string Type, ByteString Payload), string> _fetched = [];
    private long _bytes;

    public List<string> Warnings { get; } = [];

    /// <returns>The pipeline with each dependency a file artifact that carries its SHA-256, in the same role and order.</returns>
    /// <exception cref="RpcException">The client broke the protocol or a limit.</exception>
    public async Task<Pipeline> StageAsync(Pipeline pipeline, JobArtifacts owner, bool durable, CancellationToken cancel)
    {
        var staged = new Dictionary<RepeatedField<ArtifactInformation>, List<ArtifactInformation>>();
        foreach (var environment in pipeline.Components.Environments.Values.SelectMany(EnvironmentTree.Flatten))
        {
            if (environment.Dependencies.Count > 0 && !staged.ContainsKey(environment.Dependencies))
            {
                var files = staged[environment.Dependencies] = [];
                foreach (var artifact in await ResolveAsync(environment.Dependencies, cancel))
                {
                    files.Add(await StoreAsync(artifact, owner, durable, cancel));
                }
            }
        }

        return EnvironmentTree.Rewrite(pipeline, environment =>
        {
            var copy = environment.Clone();
            copy.Dependencies.Clear();
            copy.Dependencies.AddRange(staged.GetValueOrDefault(environment.Dependencies) ?? []);
            return copy;
        });
    }

    private static RpcException Refuse(StatusCode code, string message) => new(new Status(code, message));

    private async Task<IEnumerable<ArtifactInformation>> ResolveAsync(IEnumerable<ArtifactInformation> artifacts, CancellationToken cancel)
    {
        await requests.WriteAsync(new() { ResolveArtifact = new() { Artifacts = { artifacts } } }, cancel);
        var reply = await NextAsync("the list of artifacts", cancel);
        return reply.ResolveArtifactResponse?.Replacements
            ?? throw Refuse(StatusCode.InvalidArgument, "The client was asked to resolve artifacts, and answered something else.");
    }

    private async Task<ArtifactInformation> StoreAsync(ArtifactInformation artifact, JobArtifacts owner, bool durable, CancellationToken cancel)
    {
        if (StagedNames.Problem(artifact) is { } problem)
        {
            throw Refuse(StatusCode.InvalidArgument, $"Cannot stage: {problem}");
        }

        // A hash that the client declares is never a reason to skip the upload: knowing one must not unlock another job's file.
        if (!_fetched.TryGetValue((artifact.TypeUrn, artifact.TypePayload), out var sha256))
        {
            sha256 = _fetched[(artifact.TypeUrn, artifact.TypePayload)] = await store.AddAsync(ContentAsync(artifact, cancel), owner, durable, cancel);
            if (StagedNames.Source(artifact).Sha256 is { Length: > 0 } declared && !declared.Equals(sha256, StringComparison.OrdinalIgnoreCase))
            {
                Warnings.Add($"The artifact {StagedNames.Describe(artifact)} changed after the pipeline was built: its SHA-256 is not the declared one. The job uses what was uploaded.");
            }
        }

        return new ArtifactInformation
        {
            TypeUrn = StagedNames.FileType,
            TypePayload = new ArtifactFilePayload { Path = $"{sha256}/{StagedNames.BaseName(artifact)}", Sha256 = sha256 }.ToByteString(),
            RoleUrn = artifact.RoleUrn,
            RolePayload = artifact.RolePayload,
        };
    }

    private async IAsyncEnumerable<ReadOnlyMemory<byte>> ContentAsync(ArtifactInformation artifact, [EnumeratorCancellation] CancellationToken cancel)
    {
        var name = StagedNames.Describe(artifact);

        // Go and TypeScript cannot serve an embedded artifact, and its bytes are here already.
        if (artifact.TypeUrn == StagedNames.EmbeddedType)
        {
            yield return Count(EmbeddedFilePayload.Parser.ParseFrom(artifact.TypePayload).Data, name);
            yield break;
        }

        await requests.WriteAsync(new() { GetArtifact = new() { Artifact = artifact } }, cancel);
        ArtifactResponseWrapper reply;
        do
        {
            reply = await NextAsync($"the artifact {name}", cancel);
            if (reply.ResolveArtifactResponse is not null)
            {
                throw Refuse(StatusCode.InvalidArgument, $"The client was asked for the artifact {name}, and answered something else.");
            }

            yield return Count(reply.GetArtifactResponse?.Data ?? ByteString.Empty, name);
        }
        while (!reply.IsLast);
    }

    private ReadOnlyMemory<byte> Count(ByteString chunk, string name) => (_bytes += chunk.Length) <= maxBytes
        ? chunk.Memory
        : throw Refuse(StatusCode.ResourceExhausted, $"With {name}, the job's artifacts are over this server's limit of {FlagValues.FormatSize(maxBytes)} ({Flags.MaxArtifactSize}).");

    private async Task<ArtifactResponseWrapper> NextAsync(string awaited, CancellationToken cancel)
    {
        try
        {
            if (await replies.MoveNext(cancel))
            {
                heard();
                return replies.Current;
            }
        }
        catch (Exception error) when (error is IOException or OperationCanceledException)
        {
            // Told apart from the IOException of a full disk.
        }

        throw Refuse(StatusCode.Aborted, $"The client went away, or fell silent, while it was sending {awaited}.");
    }
}
