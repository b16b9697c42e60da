using JobServer.Model;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>One offset in a partition of the source: either a message or a move of the watermark.</summary>
/// <param name="Id">The message's id, from 1, or <see cref="WatermarkId"/>.</param>
/// <param name="Time">The message's timestamp, or the new watermark.</param>
/// <param name="WatermarkBefore">No stage's watermark can be past this when the message reaches it.</param>
internal sealed record SourceEntry(long Id, long Time, long WatermarkBefore)
{
    public const long WatermarkId = 0;

    public bool IsWatermark => Id == WatermarkId;
}

/// <summary>What a scenario's source holds: the scenario's events, with ids and absolute times.</summary>
internal sealed class SourceData
{
    /// <summary>Times start here, so that a late message still has a positive timestamp.</summary>
    private const long FirstTime = 100;

    public SourceData(Scenario scenario)
    {
        var partitionCount = PartitionCount(scenario);
        var watermarks = Enumerable.Repeat(EventTime.Min, partitionCount).ToArray();
        Partitions = [.. watermarks.Select(_ => new List<SourceEntry>())];

        var lastMessageId = 0;
        foreach (var sourceEvent in scenario.Events)
        {
            var partition = sourceEvent.Partition % partitionCount;
            var baseTime = Math.Max(FirstTime, watermarks[partition]);

            // A bounded source reports no watermarks, so none of its messages is late.
            var watermarkBefore = scenario.Source == SourceKind.Bounded ? EventTime.Min : watermarks[partition];
            if (sourceEvent.IsWatermark)
            {
                watermarks[partition] = WindowEndAfter(baseTime + 1) + sourceEvent.Offset;
                Partitions[partition].Add(new SourceEntry(SourceEntry.WatermarkId, watermarks[partition], watermarkBefore));
            }
            else
            {
                lastMessageId++;
                Partitions[partition].Add(new SourceEntry(lastMessageId, baseTime + sourceEvent.Offset, watermarkBefore));
            }
        }
    }

    public List<List<SourceEntry>> Partitions { get; }

    /// <summary>
    /// About half the scenarios have one partition. Each of its watermarks is then that of the whole source, so stages
    /// see watermarks that stop exactly where the scenario put them.
    /// </summary>
    private static int PartitionCount(Scenario scenario)
    {
        if (scenario.Source == SourceKind.TestStream)
        {
            return 1;
        }

        return scenario.Events.Length % 2 == 0 ? 1 : 2;
    }

    private static long WindowEndAfter(long time) => ((time / Scenario.WindowMillis) + 1) * Scenario.WindowMillis;
}
