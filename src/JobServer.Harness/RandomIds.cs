using System.Security.Cryptography;

namespace JobServer.Harness;

/// <summary>Makes the ids that admit a caller to the Fn API, and the unique parts of the names of folders and containers.</summary>
internal static class RandomIds
{
    private const int SecretDigits = 32;
    private const int NameDigits = 12;

    public static string NewSecret() => RandomNumberGenerator.GetHexString(SecretDigits, lowercase: true);

    public static string NewNameSuffix() => RandomNumberGenerator.GetHexString(NameDigits, lowercase: true);
}
