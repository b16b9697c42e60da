using JobServer.Planning;
using JobServer.Protocol;
using JobServer.Testing.Sdk;
using Pairs = JobServer.Testing.Sdk.PCollection<(long Key, long Value)>;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>
/// Builds a scenario's pipeline: a source, a trunk of DoFns that are not deterministic, and branches that read the trunk.
/// A message starts as its id. Each DoFn of the trunk appends a random digit, and the key follows from that value.
/// So a value shows which attempts it came from, and output that is computed again moves to other buckets.
/// </summary>
internal static class SimulatedPipeline
{
    public const string Source = "Source";

    private const int Keys = 3;

    public static string StampName(int level) => $"Stamp {level}";

    public static long KeyOf(long value) => value % Keys;

    public static Plan Plan(Scenario scenario, Input input, Outside outside)
    {
        var pipeline = new ScriptedPipeline();
        var messages = scenario.Source == SourceKind.TestStream
            ? ReadTestStream(pipeline, input, outside)
            : ReadQueue(pipeline, scenario, input, outside);
        List<Pairs> trunk = [Stamp(messages, level: 0, scenario.Variants, outside)];
        foreach (var hop in scenario.Hops)
        {
            var moved = Move(trunk[^1], hop, trunk.Count, outside);
            trunk.Add(Stamp(moved, trunk.Count, scenario.Variants, outside));
        }

        foreach (var (index, branch) in scenario.Branches.Index())
        {
            new BranchBuilder(branch, index, outside).AddTo(trunk);
        }

        return Planner.Plan(pipeline.ToProto());
    }

    private static Pairs ReadTestStream(ScriptedPipeline pipeline, Input input, Outside outside)
    {
        var ids = pipeline.TestStream<long>(script =>
        {
            foreach (var entry in input.Partitions.Single())
            {
                if (entry.IsWatermark)
                {
                    script.Watermark(entry.Time);
                }
                else
                {
                    script.Add((entry.Id, entry.Time));
                }
            }
        });
        return ids.ParDo<(long, long)>(Source, (id, c) =>
        {
            outside.Journal.Record(c, new Result(Source, 0, c.Window, [id]));
            c.Emit((0, id));
        });
    }

    private static Pairs ReadQueue(ScriptedPipeline pipeline, Scenario scenario, Input input, Outside outside)
    {
        var unbounded = scenario.Source == SourceKind.Queue;
        var read = new DoFn<long, (long, long)>((partition, c) => ReadPartition(input.Partitions[(int)partition], unbounded, outside, c))
        {
            // One offset more than there are entries, so that the source can stop on its last watermark.
            Restriction = partition => new Offsets(0, input.Partitions[(int)partition].Count + 1),
            Unbounded = unbounded,
            Finalizes = unbounded,
            InitialSplits = unbounded ? 1 : 2,
            Truncate = _ => null,
        };
        return pipeline.Create([.. input.Partitions.Select((_, index) => (long)index)]).ParDo(Source, read);
    }

    private static void ReadPartition(List<Entry> entries, bool unbounded, Outside outside, Context<(long, long)> c)
    {
        // It mostly yields after a watermark, so that a round sees it, and sometimes elsewhere, so that no two attempts read the same.
        var percentToYield = 10;
        foreach (var offset in c.Claims(_ => !outside.World.Chance(percentToYield), resumeMillis: outside.World.Chance(50) ? 0 : 30))
        {
            var entry = entries.ElementAtOrDefault((int)offset);
            percentToYield = unbounded && entry is { IsWatermark: true } ? 85 : 10;
            if (entry is { IsWatermark: true } && unbounded)
            {
                c.AdvanceWatermark(entry.Time);
            }

            if (entry is { IsWatermark: false } && !outside.IsAcknowledged(entry.Id))
            {
                Action? acknowledge = unbounded ? () => outside.Acknowledge(entry.Id) : null;
                outside.Journal.Record(c, new Result(Source, 0, c.Window, [entry.Id]), acknowledge);
                c.EmitAt((0, entry.Id), entry.Time);
            }
        }
    }

    private static Pairs Stamp(Pairs input, int level, int variants, Outside outside) =>
        input.ParDo<(long, long)>(StampName(level), (pair, c) =>
        {
            outside.Work();
            var value = (pair.Value * 10) + outside.World.Dice.Next(variants);
            outside.Journal.Record(c, new Result(StampName(level), KeyOf(value), c.Window, [value]));
            c.Emit((KeyOf(value), value));
        });

    /// <param name="digits">How many the trunk has appended so far.</param>
    private static Pairs Move(Pairs input, Hop hop, int digits, Outside outside)
    {
        var name = $"{hop} {digits}";
        switch (hop)
        {
            case Hop.Reshuffle:
                return input.Reshuffle("redistribute_arbitrarily");
            case Hop.KeyedReshuffle:
                return input.Reshuffle();
            case Hop.StableInput:
                var write = new DoFn<(long, long Value), (long, long)>((pair, c) =>
                {
                    outside.Journal.RecordStable(name, pair.Value / (long)Math.Pow(10, digits), pair.Value);
                    c.Emit(pair);
                });
                return input.ParDo(name, write with { StableInput = true });
            default:
                var poll = new DoFn<(long, long), (long, long)>((pair, c) =>
                {
                    foreach (var _ in c.Claims(_ => outside.World.Chance(85), resumeMillis: outside.World.Chance(50) ? 0 : 30))
                    {
                        c.Emit(pair);
                    }
                });
                return input.ParDo(name, poll with { Restriction = _ => new Offsets(0, 1) });
        }
    }
}
