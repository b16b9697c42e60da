using Google.Protobuf;
using JobServer.Protocol.Pipelines;

namespace JobServer.Artifacts;

/// <summary>The names that clients give artifacts. The server never makes a path of one, but boot programs do.</summary>
internal static class StagedNames
{
    public const string FileType = "beam:artifact:type:file:v1";
    public const string UrlType = "beam:artifact:type:url:v1";
    public const string EmbeddedType = "beam:artifact:type:embedded:v1";
    public const string StagingToRole = "beam:artifact:role:staging_to:v1";

    /// <returns>Why the name is refused, or null.</returns>
    /// <exception cref="InvalidProtocolBufferException">The role is malformed.</exception>
    public static string? Problem(ArtifactInformation artifact) =>
        StagedName(artifact) is { } name && (name.StartsWith('/') || name.Contains('\0') || name.Split('/', '\\').Contains(".."))
            ? $"the artifact name '{name}' leaves its folder."
            : null;

    /// <summary>For messages.</summary>
    public static string Describe(ArtifactInformation artifact) => StagedName(artifact) ?? Source(artifact).Path ?? artifact.TypeUrn;

    /// <summary>The last part of the client's path. A boot program names the file after it when the role gives no name.</summary>
    public static string BaseName(ArtifactInformation artifact)
    {
        var last = (Source(artifact).Path ?? "").Split('?')[0].Split('/', '\\')[^1];
        var safe = string.Concat(last.TakeLast(120).Select(letter => char.IsAsciiLetterOrDigit(letter) || letter is '.' or '-' or '+' ? letter : '_'));
        return safe.Trim('.').Length > 0 ? safe : "artifact";
    }

    public static (string? Path, string Sha256) Source(ArtifactInformation artifact) => artifact.TypeUrn switch
    {
        FileType when ArtifactFilePayload.Parser.ParseFrom(artifact.TypePayload) is var file => (file.Path, file.Sha256),
        UrlType when ArtifactUrlPayload.Parser.ParseFrom(artifact.TypePayload) is var url => (url.Url, url.Sha256),
        _ => (null, ""),
    };

    private static string? StagedName(ArtifactInformation artifact) =>
        artifact.RoleUrn == StagingToRole ? ArtifactStagingToRolePayload.Parser.ParseFrom(artifact.RolePayload).StagedName : null;
}
