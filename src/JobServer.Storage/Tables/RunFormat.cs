using JobServer.Model;
using JobServer.Shuffle;

namespace JobServer.Storage.Tables;

/// <summary>
/// The layout of a sorted run, which <see cref="RunWriter"/> writes and <see cref="SortedRun"/> reads. Checkpoints hold runs, so any
/// change to it needs a new <see cref="Version"/>.
/// </summary>
/// <remarks>
/// A run is a range of a file, which may hold other runs too. It has no offsets in it, so it is the same wherever it lies. Below,
/// fixed-width numbers are big-endian, and LP means a varint length and then that many bytes.
/// <code>
/// run         = page ... | summary | footer
/// page        = entry ...                       in the order of their keys, and about 4 kB in all
/// entry       = LP key | varint length of the value plus one, or zero for a tombstone | value
/// summary     = version (1) | varint count of entries | table size | LP Bloom filter | index entry for each page
/// table size  = varint count of entries | varint bytes      of all that is live in this run and those beneath it; not in version 1
/// index entry = LP first key | varint length of the page | checksum of the page (4)
/// footer      = length of the summary (4) | checksum of the summary (4)
/// </code>
/// A reader starts at the footer, and keeps the summary in memory. Looking up a key then costs one read of one page.
/// </remarks>
internal static class RunFormat
{
    public const byte Version = 2;
    public const byte VersionWithoutTableSize = 1;
    public const int FooterBytes = 2 * sizeof(int);

    /// <summary>What a tombstone has in place of its value's length plus one.</summary>
    public const int TombstoneMarker = 0;

    /// <summary>The lower half of the bytes' hash.</summary>
    public static int Checksum(ReadOnlySpan<byte> bytes) => (int)KeyHash.Of(bytes);

    public static void WriteFooter(ByteBuffer output, byte[] summary)
    {
        output.WriteInt32(summary.Length);
        output.WriteInt32(Checksum(summary));
    }
}
