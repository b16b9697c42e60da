using JobServer.Protocol;

namespace JobServer.Shuffle.Blocks;

/// <summary>Checks that the blocks read are those that their producers reported, and not a recomputation that came out differently.</summary>
public sealed class ReadTally
{
    private readonly Dictionary<(long Step, int Bucket), (ulong Checksum, long Elements)> _missing = [];

    public ReadTally(IEnumerable<BucketRead> reads)
    {
        foreach (var read in reads)
        {
            _missing[(read.Step, read.Bucket)] = (read.Checksum, read.Elements);
        }
    }

    public void Add(BlockHeader block)
    {
        var key = (block.Step, block.Bucket);
        var (checksum, elements) = _missing.GetValueOrDefault(key);
        _missing[key] = (checksum - block.Checksum, elements - block.Elements);
    }

    /// <summary>Once all has been read: the steps whose buckets differ.</summary>
    public List<long> ChangedSteps() => [.. _missing.Where(entry => entry.Value != (0, 0)).Select(entry => entry.Key.Step).Distinct()];
}
