using System.Runtime.CompilerServices;
using Google.Protobuf;
using Google.Protobuf.Collections;
using Grpc.Core;
using JobServer.Configuration;
using JobServer.Model.Environments;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Pipelines;

namespace JobServer.Artifacts;

/// <summary>
/// One attempt to pull a job's artifacts from its client, over a stream that the client opened. For each environment it asks the
/// client to resolve the dependencies, and then asks for each file. Replies carry no request id, so only one request is ever
/// outstanding.
/// </summary>
/// <param name="artifacts">Holds each file that is stored.</param>
internal sealed class StagingSession(
    IAsyncStreamReader<ArtifactResponseWrapper> replies,
    IServerStreamWriter<ArtifactRequestWrapper> requests,
    ArtifactStore store,
    JobArtifacts artifacts)
{
    // The SHA-256 of each artifact that was uploaded, so that a file that several environments need is sent once.
    private readonly Dictionary<(string TypeUrn, ByteString TypePayload), string> _uploaded = [];
    private long _totalBytes;

    /// <summary>The limit on the size of all the job's artifacts together.</summary>
    public required long MaxBytes { get; init; }

    /// <summary>Whether the files must survive a loss of power, as those of a job that can resume must.</summary>
    public required bool Durable { get; init; }

    /// <summary>Called for each message from the client.</summary>
    public required Action OnReply { get; init; }

    /// <summary>For the job's messages.</summary>
    public List<string> Warnings { get; } = [];

    /// <returns>The pipeline, with each dependency a file artifact that carries its SHA-256, in the same role and order.</returns>
    /// <exception cref="RpcException">The client broke the protocol or a limit.</exception>
    public async Task<Pipeline> StageAsync(Pipeline pipeline, CancellationToken cancel)
    {
        // The keys are compared by content. Environments with equal dependencies are therefore staged once, and the rewrite below
        // finds the dependencies of an any-of's alternatives, although it parses them anew.
        var stagedLists = new Dictionary<RepeatedField<ArtifactInformation>, List<ArtifactInformation>>();
        foreach (var environment in pipeline.Components.Environments.Values.SelectMany(EnvironmentTree.Flatten))
        {
            var dependencies = environment.Dependencies;
            if (dependencies.Count > 0 && !stagedLists.ContainsKey(dependencies))
            {
                stagedLists[dependencies] = await StageDependenciesAsync(dependencies, cancel);
            }
        }

        return EnvironmentTree.Rewrite(pipeline, environment =>
        {
            var copy = environment.Clone();
            copy.Dependencies.Clear();
            copy.Dependencies.AddRange(stagedLists.GetValueOrDefault(environment.Dependencies) ?? []);
            return copy;
        });
    }

    private static RpcException Refusal(StatusCode code, string message) => new(new Status(code, message));

    private async Task<List<ArtifactInformation>> StageDependenciesAsync(
        IEnumerable<ArtifactInformation> dependencies, CancellationToken cancel)
    {
        await requests.WriteAsync(new() { ResolveArtifact = new() { Artifacts = { dependencies } } }, cancel);
        var reply = await ReadReplyAsync("the list of artifacts", cancel);
        if (reply.ResolveArtifactResponse is null)
        {
            throw Refusal(StatusCode.InvalidArgument, "The client was asked to resolve artifacts, and answered something else.");
        }

        var staged = new List<ArtifactInformation>();
        foreach (var artifact in reply.ResolveArtifactResponse.Replacements)
        {
            staged.Add(await StageArtifactAsync(artifact, cancel));
        }

        return staged;
    }

    private async Task<ArtifactInformation> StageArtifactAsync(ArtifactInformation artifact, CancellationToken cancel)
    {
        if (ArtifactNames.Problem(artifact) is { } problem)
        {
            throw Refusal(StatusCode.InvalidArgument, $"Cannot stage: {problem}");
        }

        // A hash that the client declares is never a reason to skip the upload: knowing one must not unlock another job's file.
        var key = (artifact.TypeUrn, artifact.TypePayload);
        if (!_uploaded.TryGetValue(key, out var sha256))
        {
            sha256 = await store.AddAsync(ReadContentAsync(artifact, cancel), artifacts, Durable, cancel);
            _uploaded[key] = sha256;
            WarnIfChanged(artifact, sha256);
        }

        var payload = new ArtifactFilePayload { Path = $"{sha256}/{ArtifactNames.BaseName(artifact)}", Sha256 = sha256 };
        return new ArtifactInformation
        {
            TypeUrn = ArtifactNames.FileType,
            TypePayload = payload.ToByteString(),
            RoleUrn = artifact.RoleUrn,
            RolePayload = artifact.RolePayload,
        };
    }

    private void WarnIfChanged(ArtifactInformation artifact, string actualSha256)
    {
        var declaredSha256 = ArtifactNames.Source(artifact).Sha256;
        if (declaredSha256.Length > 0 && !declaredSha256.Equals(actualSha256, StringComparison.OrdinalIgnoreCase))
        {
            Warnings.Add(
                $"The artifact {ArtifactNames.Describe(artifact)} changed after the pipeline was built: "
                + "its SHA-256 is not the declared one. The job uses what was uploaded.");
        }
    }

    private async IAsyncEnumerable<ReadOnlyMemory<byte>> ReadContentAsync(
        ArtifactInformation artifact, [EnumeratorCancellation] CancellationToken cancel)
    {
        var name = ArtifactNames.Describe(artifact);

        // Go and TypeScript cannot serve an embedded artifact, and its bytes are here already.
        if (artifact.TypeUrn == ArtifactNames.EmbeddedType)
        {
            var content = EmbeddedFilePayload.Parser.ParseFrom(artifact.TypePayload).Data;
            CountTowardsLimit(content.Length, name);
            yield return content.Memory;
            yield break;
        }

        await requests.WriteAsync(new() { GetArtifact = new() { Artifact = artifact } }, cancel);
        ArtifactResponseWrapper reply;
        do
        {
            reply = await ReadReplyAsync($"the artifact {name}", cancel);
            if (reply.ResolveArtifactResponse is not null)
            {
                throw Refusal(StatusCode.InvalidArgument, $"The client was asked for the artifact {name}, and answered something else.");
            }

            var chunk = reply.GetArtifactResponse?.Data ?? ByteString.Empty;
            CountTowardsLimit(chunk.Length, name);
            yield return chunk.Memory;
        }
        while (!reply.IsLast);
    }

    private void CountTowardsLimit(int byteCount, string artifactName)
    {
        _totalBytes += byteCount;
        if (_totalBytes > MaxBytes)
        {
            var message = $"With {artifactName}, the job's artifacts are over this server's limit of "
                + $"{FlagValues.FormatSize(MaxBytes)} ({Flags.MaxArtifactSize}).";
            throw Refusal(StatusCode.ResourceExhausted, message);
        }
    }

    /// <param name="expected">What the client was asked for, for the message if it does not answer.</param>
    private async Task<ArtifactResponseWrapper> ReadReplyAsync(string expected, CancellationToken cancel)
    {
        bool hasReply;
        try
        {
            hasReply = await replies.MoveNext(cancel);
        }
        catch (Exception e) when (e is IOException or OperationCanceledException)
        {
            // If a broken connection's IOException went further, it would be reported as a full disk.
            hasReply = false;
        }

        if (!hasReply)
        {
            throw Refusal(StatusCode.Aborted, $"The client went away, or fell silent, while it was sending {expected}.");
        }

        OnReply();
        return replies.Current;
    }
}
