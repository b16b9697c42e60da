using System.Text.RegularExpressions;

namespace JobServer.Spark.Engine;

/// <summary>Where a path that a user gave, such as a <c>checkpoint_dir</c>, points.</summary>
/// <param name="Folder">A Hadoop URI as it was given, or else a full path on this machine.</param>
internal sealed partial record StoreAddress(bool IsHadoop, string Folder)
{
    public static StoreAddress Parse(string text)
    {
        // To Hadoop, file: means each machine's own disk, where one executor would not find what another wrote. So it is taken
        // to mean this machine's.
        var fileScheme = FileScheme().Match(text);
        if (fileScheme.Success)
        {
            return Local(text[fileScheme.Length..]);
        }

        return AnyScheme().IsMatch(text) ? new StoreAddress(IsHadoop: true, text) : Local(text);
    }

    public static StoreAddress Local(string path) => new(IsHadoop: false, Path.GetFullPath(path));

    [GeneratedRegex("^file:(//(localhost)?)?(?=/)", RegexOptions.IgnoreCase)]
    private static partial Regex FileScheme();

    [GeneratedRegex("^[A-Za-z][A-Za-z0-9+.-]+:/")]
    private static partial Regex AnyScheme();
}
