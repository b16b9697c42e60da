namespace JobServer.Execution.Checkpoints;

/// <summary>
/// Identifies a manifest in a checkpoint folder. The number in its file's name is the epoch followed by twelve digits of the
/// checkpoint's number. So no two epochs share a name, and every manifest of a later epoch is newer than all those of an earlier one.
/// </summary>
/// <param name="Epoch">That of the <see cref="FolderClaim"/> under which it was written. It is 0 if the folder has never had one.</param>
/// <param name="Number">The checkpoint's number, which users see. It goes on from one epoch to the next.</param>
internal readonly record struct ManifestId(long Epoch, long Number)
{
    private const long NumbersPerEpoch = 1_000_000_000_000;

    public string FileName => ManifestFormat.Name((Epoch * NumbersPerEpoch) + Number);

    /// <returns>Null if the name is not that of a manifest.</returns>
    public static ManifestId? Parse(string fileName)
    {
        if (ManifestFormat.NumberOf(fileName) is not { } number)
        {
            return null;
        }

        return new ManifestId(number / NumbersPerEpoch, number % NumbersPerEpoch);
    }

    /// <summary>The manifests among these files, newest first.</summary>
    public static List<ManifestId> NewestFirst(IEnumerable<string> fileNames) =>
        [.. fileNames.Select(Parse).OfType<ManifestId>().OrderByDescending(id => (id.Epoch, id.Number))];
}
