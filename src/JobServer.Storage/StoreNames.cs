namespace JobServer.Storage;

/// <summary>
/// Names the data files in a job's store, as <c>data-ID.KIND</c>. The user may keep other files in a checkpoint folder, so only a file
/// with such a name may be removed as unused data.
/// </summary>
public static class StoreNames
{
    private const string Prefix = "data-";

    /// <summary>A name that no other attempt, task or job will use, so a file is never overwritten.</summary>
    public static string New(string kind) => $"{Prefix}{Guid.NewGuid():N}.{kind}";

    public static bool IsData(string name)
    {
        if (!name.StartsWith(Prefix, StringComparison.Ordinal))
        {
            return false;
        }

        var id = Path.GetFileNameWithoutExtension(name.AsSpan(Prefix.Length));
        return Guid.TryParseExact(id, "N", out _);
    }
}
