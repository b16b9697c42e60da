using JobServer.Protocol;

namespace JobServer.Execution.Rounds;

/// <summary>A step that has run. The engine keeps its output until it is released.</summary>
/// <param name="Writes">Which of the step's buckets belong to each channel.</param>
/// <param name="Reports">One for each task, from the attempt that counts, in the order of the tasks.</param>
internal sealed record StepResult(long Id, IReadOnlyList<ChannelBuckets> Writes, IReadOnlyList<TaskReport> Reports)
{
    /// <summary>The buckets of a channel to which any task wrote, each with the totals of all the tasks.</summary>
    public List<BucketInput> BucketsOf(int channel)
    {
        var range = Writes.First(write => write.Channel == channel);
        var reportsByBucket = Reports
            .SelectMany(report => report.Buckets)
            .Where(part => part.Bucket >= range.FirstBucket && part.Bucket < range.FirstBucket + range.Count)
            .GroupBy(part => part.Bucket);

        var buckets = new List<BucketInput>();
        foreach (var parts in reportsByBucket)
        {
            var read = new BucketRead { Step = Id, Bucket = parts.Key };
            var bytes = 0L;
            foreach (var part in parts)
            {
                // Checksums are added, and may wrap, so that the order in which a reader gets the blocks does not matter.
                read.Checksum += part.Checksum;
                read.Elements += part.Elements;
                bytes += part.Bytes;
            }

            read.Bytes = bytes;
            buckets.Add(new BucketInput(parts.Key - range.FirstBucket, read, bytes));
        }

        return buckets;
    }
}

/// <summary>What a stage did in a round.</summary>
/// <param name="Steps">The steps that count. The first one read the stage's input, and the others did what it left over.</param>
internal sealed record StageOutcome(StageState State, IReadOnlyList<StepResult> Steps)
{
    public IEnumerable<TaskReport> Reports => Steps.SelectMany(step => step.Reports);
}

/// <summary>What a whole round did.</summary>
/// <param name="State">The job's state afterwards, without its metrics.</param>
/// <param name="Reports">The reports of the attempts that count.</param>
internal sealed record RoundResult(RoundState State, IReadOnlyList<TaskReport> Reports);

/// <summary>Frees the output of steps that have run.</summary>
internal static class StepResultExtensions
{
    public static void ReleaseAll(this IEngineJob engine, IEnumerable<StepResult> steps)
    {
        foreach (var step in steps)
        {
            engine.Release(step.Id);
        }
    }
}
