using System.Text.RegularExpressions;

namespace JobServer.Spark.Bridge.Stores;

/// <summary>Where a <c>checkpoint_dir</c> points.</summary>
/// <param name="Folder">A Hadoop URI as it was given, or else the full path of a folder on this machine.</param>
public sealed partial record StoreAddress(bool IsHadoop, string Folder)
{
    public static StoreAddress Parse(string text)
    {
        // To Hadoop, file: is each machine's own disk, where one executor would not find what another wrote.
        if (FileScheme().Match(text) is { Success: true } file)
        {
            return new(false, Path.GetFullPath(text[file.Length..]));
        }

        return Scheme().IsMatch(text) ? new(true, text) : new(false, Path.GetFullPath(text));
    }

    [GeneratedRegex("^file:(//(localhost)?)?(?=/)", RegexOptions.IgnoreCase)]
    private static partial Regex FileScheme();

    [GeneratedRegex("^[A-Za-z][A-Za-z0-9+.-]+:/")]
    private static partial Regex Scheme();
}
