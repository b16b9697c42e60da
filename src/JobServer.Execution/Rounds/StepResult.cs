using JobServer.Protocol;

namespace JobServer.Execution.Rounds;

/// <summary>What one step put into one of a channel's buckets.</summary>
/// <param name="Place">Among the channel's buckets. For a keyed channel it is the key group.</param>
internal sealed record BucketInput(int Place, BucketRead Read, long Bytes);

/// <summary>A step that has run, and whose output the engine still has.</summary>
internal sealed record StepResult(long Id, IReadOnlyList<ChannelBuckets> Writes, IReadOnlyList<TaskReport> Reports)
{
    public IEnumerable<BucketInput> BucketsOf(int channel)
    {
        var range = Writes.First(write => write.Channel == channel);
        return Reports
            .SelectMany(report => report.Buckets)
            .Where(bucket => bucket.Bucket >= range.FirstBucket && bucket.Bucket < range.FirstBucket + range.Count)
            .GroupBy(bucket => bucket.Bucket)
            .Select(parts => new BucketInput(
                parts.Key - range.FirstBucket,
                new BucketRead
                {
                    Step = Id,
                    Bucket = parts.Key,
                    Elements = parts.Sum(part => part.Elements),
                    Checksum = parts.Aggregate(0UL, (sum, part) => sum + part.Checksum),
                },
                parts.Sum(part => part.Bytes)));
    }
}

/// <summary>What a stage did in a round.</summary>
internal sealed record StageOutcome(StageState State, IReadOnlyList<StepResult> Steps)
{
    public IEnumerable<TaskReport> Reports => Steps.SelectMany(step => step.Reports);
}

/// <summary>All that a round has for one channel.</summary>
internal sealed record ChannelInput(IReadOnlyList<BucketInput> Buckets, long Watermark);

/// <summary>These steps' output was lost and computed again, and came out differently.</summary>
internal sealed class ChangedInputException(IEnumerable<long> steps) : Exception("A task read output that had been computed again.")
{
    public IReadOnlyList<long> Steps { get; } = [.. steps];
}
