namespace JobServer.Harness;

/// <summary>The SDKs whose harnesses need care of their own.</summary>
internal enum Sdk
{
    Other,
    Python,
    Java,
    Go,
    TypeScript,
}

internal static class SdkDetection
{
    private const string Version = "beam:version:sdk_base:";

    /// <summary>Tells the SDK from an environment's capabilities.</summary>
    public static Sdk Of(IReadOnlyCollection<string> capabilities)
    {
        if (capabilities.FirstOrDefault(urn => urn.StartsWith(Version, StringComparison.Ordinal)) is { } version)
        {
            return version.StartsWith(Version + "go:", StringComparison.Ordinal) || Has("beam_go") ? Sdk.Go
                : Has("python") ? Sdk.Python
                : Has("java") ? Sdk.Java
                : Has("typescript") ? Sdk.TypeScript
                : Sdk.Other;

            bool Has(string word) => version.Contains(word, StringComparison.Ordinal);
        }

        // TypeScript names no version, and next to nothing else.
        return capabilities.Contains("beam:coder:interval_window:v1") && !capabilities.Contains("beam:coder:bytes:v1") ? Sdk.TypeScript : Sdk.Other;
    }
}
