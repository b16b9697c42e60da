using JobServer.Model;
using JobServer.Protocol;

namespace JobServer.Execution.Rounds;

/// <summary>All that was written to one channel in a round.</summary>
/// <param name="Watermark">The minimum of the writers' output watermarks.</param>
internal sealed record ChannelInput(IReadOnlyList<BucketInput> Buckets, long Watermark)
{
    /// <param name="writers">If there are none, as for a Flatten of nothing, the channel is empty and complete.</param>
    public static ChannelInput From(int channel, IEnumerable<StageOutcome> writers)
    {
        var buckets = new List<BucketInput>();
        var watermark = EventTime.Max;
        foreach (var writer in writers)
        {
            buckets.AddRange(writer.Steps.SelectMany(step => step.BucketsOf(channel)));
            watermark = Math.Min(watermark, writer.State.OutputWatermark);
        }

        return new ChannelInput(buckets, watermark);
    }
}

/// <summary>What one step wrote to one of a channel's buckets.</summary>
/// <param name="IndexInChannel">The bucket's index among those of its channel. For a keyed channel it is the key group.</param>
/// <param name="Read">Where a task finds the bucket, and the checksum and count that it should find there.</param>
internal sealed record BucketInput(int IndexInChannel, BucketRead Read, long Bytes);
