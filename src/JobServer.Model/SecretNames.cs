using System.Text.RegularExpressions;

namespace JobServer.Model;

/// <summary>Tells from the name of an option, a variable or a Spark setting whether its value is a secret.</summary>
public static partial class SecretNames
{
    private const string CertainWords =
        "secret|passw(or)?d|passphrase|(access|api|private|account)[._-]?key|connection[._-]?string|authorization";

    /// <summary>
    /// Whether the value is masked wherever it appears. Masking an ordinary value would damage the job's messages, so this leaves
    /// out names such as <c>max_tokens</c> and <c>credentials.provider</c>.
    /// </summary>
    public static bool IsSecret(string name) => Secret().IsMatch(name);

    /// <summary>Whether the value is kept off command lines. That does no harm to an ordinary value, so this takes more names.</summary>
    public static bool MayBeSecret(string name) => PossibleSecret().IsMatch(name);

    [GeneratedRegex(CertainWords + "|token(?![a-z])|credentials?(?![a-z_.-]*(class|provider|factory|file|path))", RegexOptions.IgnoreCase)]
    private static partial Regex Secret();

    [GeneratedRegex(CertainWords + "|token|credential", RegexOptions.IgnoreCase)]
    private static partial Regex PossibleSecret();
}
