using JobServer.Model;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>A place in a partition: a message, or with id 0 a move of the watermark.</summary>
/// <param name="Time">The message's timestamp, or the new watermark.</param>
/// <param name="WatermarkBefore">No stage's watermark can be past this when the message reaches it.</param>
internal sealed record Entry(long Id, long Time, long WatermarkBefore)
{
    public bool IsWatermark => Id == 0;
}

/// <summary>A scenario's events, with ids and absolute times.</summary>
internal sealed class Input
{
    private const long FirstTime = 100;

    public Input(Scenario scenario)
    {
        // With one partition, each of its watermarks is the source's.
        var count = scenario.Source == SourceKind.TestStream || scenario.Events.Length % 2 == 0 ? 1 : 2;
        var watermarks = Enumerable.Repeat(EventTime.Min, count).ToArray();
        Partitions = [.. watermarks.Select(_ => new List<Entry>())];
        foreach (var next in scenario.Events)
        {
            var partition = next.Partition % count;
            var now = Math.Max(FirstTime, watermarks[partition]);
            var before = scenario.Source == SourceKind.Bounded ? EventTime.Min : watermarks[partition];
            if (next.IsWatermark)
            {
                var windowEnd = (((now + 1) / Scenario.WindowMillis) + 1) * Scenario.WindowMillis;
                watermarks[partition] = windowEnd + next.Offset;
                Partitions[partition].Add(new Entry(Id: 0, watermarks[partition], before));
            }
            else
            {
                var message = new Entry(Messages.Count + 1, now + next.Offset, before);
                Messages[message.Id] = message;
                Partitions[partition].Add(message);
            }
        }
    }

    public List<List<Entry>> Partitions { get; }

    public Dictionary<long, Entry> Messages { get; } = [];
}
