namespace JobServer.Storage;

/// <summary>Names of the data files in a job's store. Nothing else in the folder is ours to remove.</summary>
public static class StoreNames
{
    private const string Prefix = "data-";

    public static string New(string kind) => $"{Prefix}{Guid.NewGuid():N}.{kind}";

    public static bool IsData(string name) =>
        name.StartsWith(Prefix, StringComparison.Ordinal) && Guid.TryParseExact(Path.GetFileNameWithoutExtension(name.AsSpan(Prefix.Length)), "N", out _);
}
