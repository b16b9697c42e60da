using Google.Protobuf;
using JobServer.Protocol.Pipelines;

namespace JobServer.Artifacts;

/// <summary>
/// Reads and checks the names that clients give their artifacts. The server never makes a path of such a name, but the SDKs' boot
/// programs do. Each method throws <see cref="InvalidProtocolBufferException"/> if a payload that it reads is malformed.
/// </summary>
internal static class ArtifactNames
{
    public const string FileType = "beam:artifact:type:file:v1";
    public const string EmbeddedType = "beam:artifact:type:embedded:v1";

    private const string UrlType = "beam:artifact:type:url:v1";
    private const string StagingToRole = "beam:artifact:role:staging_to:v1";
    private const int MaxBaseNameLength = 120;

    /// <returns>Why the artifact's name is refused, or null if it is safe.</returns>
    public static string? Problem(ArtifactInformation artifact)
    {
        var name = NameInRole(artifact);
        if (name is null)
        {
            return null;
        }

        var leavesFolder = name.StartsWith('/') || name.Contains('\0') || name.Split('/', '\\').Contains("..");
        return leavesFolder ? $"the artifact name '{name}' leaves its folder." : null;
    }

    /// <summary>A name by which the user will know the artifact in a message.</summary>
    public static string Describe(ArtifactInformation artifact) => NameInRole(artifact) ?? Source(artifact).Path ?? artifact.TypeUrn;

    /// <summary>
    /// The last part of the client's path or URL, made safe as a file name. A boot program names the file after it when the
    /// artifact's role gives no name.
    /// </summary>
    public static string BaseName(ArtifactInformation artifact)
    {
        var path = Source(artifact).Path ?? "";
        var withoutQuery = path.Split('?')[0];
        var lastPart = withoutQuery.Split('/', '\\')[^1];

        // The end of a long name is kept, because it has the extension.
        var safeName = string.Concat(lastPart.TakeLast(MaxBaseNameLength).Select(c => IsSafeInFileName(c) ? c : '_'));
        return safeName.Trim('.').Length > 0 ? safeName : "artifact";
    }

    /// <summary>The path or URL of a file or URL artifact, and the hash that it declares, which may be empty.</summary>
    public static (string? Path, string Sha256) Source(ArtifactInformation artifact)
    {
        switch (artifact.TypeUrn)
        {
            case FileType:
                var file = ArtifactFilePayload.Parser.ParseFrom(artifact.TypePayload);
                return (file.Path, file.Sha256);
            case UrlType:
                var url = ArtifactUrlPayload.Parser.ParseFrom(artifact.TypePayload);
                return (url.Url, url.Sha256);
            default:
                return (null, "");
        }
    }

    private static bool IsSafeInFileName(char c) => char.IsAsciiLetterOrDigit(c) || c is '.' or '-' or '+';

    private static string? NameInRole(ArtifactInformation artifact) =>
        artifact.RoleUrn == StagingToRole ? ArtifactStagingToRolePayload.Parser.ParseFrom(artifact.RolePayload).StagedName : null;
}
