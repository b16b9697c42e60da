using JobServer.Model;
using JobServer.Shuffle;

namespace JobServer.Storage.Tables;

/// <summary>Writes sorted runs, one after another, to a file. <c>docs/checkpoints.md</c> has the format.</summary>
internal static class RunWriter
{
    private const int PageBytes = 4 << 10;
    private const int WriteBytes = 256 << 10;

    /// <param name="mostEntries">At least as many as the cursor has.</param>
    /// <param name="keepDeletions">False when there is no older run for them to hide anything in.</param>
    /// <returns>Null if there was nothing to write.</returns>
    public static SortedRun? Write(EntryCursor entries, long mostEntries, bool keepDeletions, DataFile file)
    {
        using ByteBuffer pending = new(), index = new();
        var filter = BloomFilter.Create(mostEntries);
        var (start, pageStart, count) = (file.Length, 0, 0L);
        while (entries.MoveNext())
        {
            if (entries.Deleted && !keepDeletions)
            {
                continue;
            }

            if (entries.Value.Length >= PageBytes)
            {
                EndPage();
            }

            if (pending.Length == pageStart)
            {
                index.WriteLengthPrefixed(entries.Key);
            }

            pending.WriteLengthPrefixed(entries.Key);
            pending.WriteVarint(entries.Deleted ? 0 : entries.Value.Length + 1L);
            pending.Write(entries.Value);
            BloomFilter.Add(filter, KeyHash.Of(entries.Key));
            count++;
            if (pending.Length - pageStart >= PageBytes)
            {
                EndPage();
            }
        }

        if (count == 0)
        {
            return null;
        }

        EndPage();
        pending.WriteByte(SortedRun.Version);
        pending.WriteVarint(count);
        pending.WriteLengthPrefixed(filter);
        pending.Write(index.Span);
        var summary = pending.Span[pageStart..].ToArray();
        pending.WriteInt32(summary.Length);
        pending.WriteInt32((int)KeyHash.Of(summary));
        file.Append(pending.Span);
        return new SortedRun(file, start, file.Length - start, summary);

        void EndPage()
        {
            if (pending.Length > pageStart)
            {
                index.WriteVarint(pending.Length - pageStart);
                index.WriteInt32((int)KeyHash.Of(pending.Span[pageStart..]));
            }

            if (pending.Length >= WriteBytes)
            {
                file.Append(pending.Span);
                pending.Clear();
            }

            pageStart = pending.Length;
        }
    }
}
