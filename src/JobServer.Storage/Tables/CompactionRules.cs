namespace JobServer.Storage.Tables;

/// <summary>Decides which of a <see cref="Table"/>'s runs are merged with its changes. It has no state.</summary>
/// <remarks>
/// <para>
/// The first rule keeps runs few. A merge takes in each earlier run that is at most twice as large as all that it has taken so far. For
/// example, saving 1 MB of changes over runs of 100, 5 and 2 MB takes in the 2, then the 5, and leaves runs of 100 and 8 MB. Sizes
/// therefore fall geometrically, and an entry is rewritten a logarithmic number of times.
/// </para>
/// <para>
/// The second rule gives space back. A tombstone or a short value may hide a long one, and would never grow enough to reach it by the
/// first rule. So a table that is more than half garbage is merged whole. That writes less than it frees, and each byte is freed once,
/// so this rule at most doubles what is written.
/// </para>
/// </remarks>
internal static class CompactionRules
{
    private const int MergeSizeRatio = 2;
    private const int MaxStoredBytesPerLiveByte = 2;

    /// <summary>An allowance for the summary and footer of a new run, without which the smallest runs would never be merged.</summary>
    private const int RunOverheadBytes = 64;

    /// <summary>Given the first run that must be merged, returns the first that should be, by the first rule.</summary>
    /// <param name="changedBytes">The size of the changes that are in no run yet.</param>
    /// <param name="minFirst">Runs before this one are never merged.</param>
    public static int ExtendMergeBySize(IReadOnlyList<SortedRun> runs, long changedBytes, int first, int minFirst)
    {
        var mergedBytes = RunOverheadBytes + changedBytes + runs.Skip(first).Sum(run => run.Length);
        while (first > minFirst && runs[first - 1].Length <= MergeSizeRatio * mergedBytes)
        {
            first--;
            mergedBytes += runs[first].Length;
        }

        return first;
    }

    /// <summary>The second rule.</summary>
    public static bool IsMostlyGarbage(IReadOnlyList<SortedRun> runs, long changedBytes, TableSize live) =>
        changedBytes + runs.Sum(run => run.PageBytes) > MaxStoredBytesPerLiveByte * live.Bytes;
}
