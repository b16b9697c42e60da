using JobServer.Model.Environments;
using JobServer.Protocol;
using Environment = JobServer.Protocol.Pipelines.Environment;

namespace JobServer.Planning.Graph;

/// <summary>Infers which SDK runs in an <see cref="SdkEnvironment"/>, since Beam's model has no field for that.</summary>
internal static class SdkDetection
{
    /// <summary>The name of the SDK's container image follows this. Go puts "go:" before the image.</summary>
    private const string VersionCapabilityPrefix = "beam:version:sdk_base:";

    /// <summary>
    /// TypeScript declares this capability, and no version.
    /// https://github.com/apache/beam/blob/master/sdks/typescript/src/apache_beam/internal/environments.ts
    /// </summary>
    private const string SiblingWorkersCapability = "beam:protocol:sibling_workers:v1";

    public static Sdk FromEnvironment(Environment environment)
    {
        if (environment.Urn == EnvironmentUrns.PythonSubprocess)
        {
            return Sdk.Python;
        }

        var version = environment.Capabilities.FirstOrDefault(urn => urn.StartsWith(VersionCapabilityPrefix, StringComparison.Ordinal));
        if (version is not null)
        {
            return FromImage(version[VersionCapabilityPrefix.Length..]);
        }

        return environment.Capabilities.Contains(SiblingWorkersCapability) ? Sdk.TypeScript : Sdk.Other;
    }

    /// <returns>Null if the URN is not that of a known SDK's DoFns.</returns>
    public static Sdk? FromDoFnUrn(string urn) => urn switch
    {
        _ when urn.StartsWith("beam:go:", StringComparison.Ordinal) => Sdk.Go,
        _ when urn.StartsWith("beam:dofn:javasdk:", StringComparison.Ordinal) => Sdk.Java,
        _ when urn.StartsWith("beam:dofn:pickled_python", StringComparison.Ordinal) => Sdk.Python,
        "beam:dofn:serialized_js_dofn_info:v1" => Sdk.TypeScript,
        _ => null,
    };

    private static Sdk FromImage(string image) => image switch
    {
        // The letters "go" alone would also match names such as "google".
        _ when image.Split(':')[0] == "go" || image.Contains("beam_go", StringComparison.Ordinal) => Sdk.Go,
        _ when image.Contains("python", StringComparison.Ordinal) => Sdk.Python,
        _ when image.Contains("typescript", StringComparison.Ordinal) => Sdk.TypeScript,
        _ when image.Contains("java", StringComparison.Ordinal) => Sdk.Java,
        _ => Sdk.Other,
    };
}
