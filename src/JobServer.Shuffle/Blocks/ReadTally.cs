using JobServer.Protocol;

namespace JobServer.Shuffle.Blocks;

/// <summary>
/// Checks that a task read exactly the elements that its producers reported. When Spark loses a shuffle output it runs the producer
/// again, and user code need not give the same elements twice. Without this check, a job could mix the output of two attempts.
/// </summary>
/// <remarks>
/// The tally starts from each bucket's reported count and checksum, and subtracts those of every block that is read. Both end at zero
/// if the elements were the same, in whatever order and blocks they came.
/// </remarks>
public sealed class ReadTally
{
    private readonly Dictionary<(long Step, int Bucket), Totals> _unread = [];

    public ReadTally(IEnumerable<BucketRead> reads)
    {
        foreach (var read in reads)
        {
            _unread[(read.Step, read.Bucket)] = new Totals(read.Checksum, read.Elements);
        }
    }

    /// <summary>Counts a block as read.</summary>
    public void Add(BlockHeader block)
    {
        var bucket = (block.Step, block.Bucket);
        var unread = _unread.GetValueOrDefault(bucket);
        _unread[bucket] = new Totals(unread.Checksum - block.Checksum, unread.Elements - block.Elements);
    }

    /// <summary>The steps whose output was not as reported. Call it once every block has been read.</summary>
    public List<long> ChangedSteps()
    {
        var changedBuckets = _unread.Where(entry => !entry.Value.IsZero).Select(entry => entry.Key);
        return [.. changedBuckets.Select(bucket => bucket.Step).Distinct()];
    }

    private readonly record struct Totals(ulong Checksum, long Elements)
    {
        public bool IsZero => Checksum == 0 && Elements == 0;
    }
}
