using JobServer.Planning;
using JobServer.Protocol;
using JobServer.Testing.Sdk;
using Pairs = JobServer.Testing.Sdk.PCollection<(long Key, long Value)>;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>
/// Builds a scenario's pipeline: a source, a trunk of DoFns that are not deterministic, and branches that read the trunk.
/// </summary>
/// <remarks>
/// <code>
/// Source --> AppendDigit 0 --> boundary --> AppendDigit 1 --> boundary --> AppendDigit 2
///                 |                              |                              |
///              level 0                        level 1                        level 2     (a branch reads any of these)
/// </code>
/// A message's value starts as its id. Each DoFn of the trunk appends a random digit, and derives the key from the new
/// value, so message 7 may become 71 and then 710. A value therefore shows which attempts it came from, and output that
/// is computed again moves to other buckets.
/// </remarks>
internal sealed class SimulatedPipeline(Scenario scenario, PipelineVersion version, SourceData source, DoFnServices services)
{
    public const string SourceName = "Source";

    /// <summary>The results of the branch that the changed pipeline adds.</summary>
    public const string AddedBranchName = "Added branch";

    /// <summary>The results that say which values the changed pipeline has made for that branch.</summary>
    public const string AddedBranchInputName = "Added branch input";

    private const int KeyCount = 3;

    /// <summary>The source yields now and then, so that no two attempts read the same messages.</summary>
    private const int YieldPercent = 10;

    /// <summary>It usually yields after a watermark, so that a round ends with that watermark.</summary>
    private const int YieldAfterWatermarkPercent = 85;

    /// <summary>How often the splittable DoFn in the trunk emits its element, and does not return a residual.</summary>
    private const int ClaimPercent = 85;

    private const int ResumeDelayMillis = 30;

    /// <summary>Half the scenarios have these steps at first and lose them. The others gain them.</summary>
    private bool HasExtraSteps => int.IsEvenInteger(scenario.RandomSeed) == (version == PipelineVersion.Original);

    /// <summary>A bounded source would be read again for a new branch, and the trunk would count its values twice.</summary>
    private bool HasAddedBranch => version == PipelineVersion.Changed && scenario.Source != SourceKind.Bounded;

    public static string AppendDigitName(int level) => $"AppendDigit {level}";

    public static long KeyOf(long value) => value % KeyCount;

    /// <summary>The value that an element had one level earlier in the trunk.</summary>
    public static long WithoutLastDigit(long value) => value / 10;

    public Plan Plan()
    {
        var pipeline = new ScriptedPipeline();
        var messages = scenario.Source == SourceKind.TestStream ? ReadTestStream(pipeline) : ReadPartitions(pipeline);
        List<Pairs> trunk = [AppendDigit(messages, level: 0)];
        foreach (var boundary in scenario.Boundaries)
        {
            var level = trunk.Count;
            var afterBoundary = AddBoundary(trunk[^1], boundary, level);
            trunk.Add(AppendDigit(afterBoundary, level));
        }

        foreach (var (index, branch) in scenario.Branches.Index())
        {
            new BranchBuilder(branch, index, version, services).AddTo(trunk);
        }

        if (HasAddedBranch)
        {
            trunk[0].GroupByKey("Added group").ParDo<long>(AddedBranchName, (group, c) =>
                services.Recorder.Record(c, new DoFnResult(AddedBranchName, group.Key, c.Window, [.. group.Values])));
        }

        return Planner.Plan(pipeline.ToProto());
    }

    private Pairs ReadTestStream(ScriptedPipeline pipeline)
    {
        var ids = pipeline.TestStream<long>(stream =>
        {
            foreach (var entry in source.Partitions.Single())
            {
                if (entry.IsWatermark)
                {
                    stream.Watermark(entry.Time);
                }
                else
                {
                    stream.Add((entry.Id, entry.Time));
                }
            }
        });
        return ids.ParDo<(long, long)>(SourceName, (id, c) =>
        {
            services.Recorder.Record(c, new DoFnResult(SourceName, Key: 0, c.Window, [id]));
            c.Emit((0, id));
        });
    }

    private Pairs ReadPartitions(ScriptedPipeline pipeline)
    {
        var isQueue = scenario.Source == SourceKind.Queue;
        var read = new DoFn<long, (long, long)>((partition, c) => ReadPartition(source.Partitions[(int)partition], isQueue, c))
        {
            // There is one offset more than there are entries, so that the source can yield after its last watermark.
            Restriction = partition => new Offsets(0, source.Partitions[(int)partition].Count + 1),
            Unbounded = isQueue,
            Finalizes = isQueue,
            InitialSplits = isQueue ? 1 : 2,
            Truncate = _ => null,
        };
        return pipeline.Create([.. source.Partitions.Select((_, index) => (long)index)]).ParDo(SourceName, read);
    }

    private void ReadPartition(List<SourceEntry> entries, bool isQueue, Context<(long, long)> c)
    {
        services.SometimesThrow(SourceName);
        var yieldPercent = YieldPercent;
        foreach (var offset in c.Claims(_ => !services.Simulation.Chance(yieldPercent), resumeMillis: RandomResumeDelay()))
        {
            yieldPercent = YieldPercent;
            if (offset == entries.Count)
            {
                continue;
            }

            var entry = entries[(int)offset];
            if (!entry.IsWatermark)
            {
                ReadMessage(entry, isQueue, c);
            }
            else if (isQueue)
            {
                c.AdvanceWatermark(entry.Time);
                yieldPercent = YieldAfterWatermarkPercent;
            }
        }
    }

    private void ReadMessage(SourceEntry message, bool isQueue, Context<(long, long)> c)
    {
        if (services.IsAcknowledged(message.Id))
        {
            return;
        }

        Action? acknowledge = isQueue ? () => services.Acknowledge(message.Id) : null;
        services.Recorder.Record(c, new DoFnResult(SourceName, Key: 0, c.Window, [message.Id]), acknowledge);
        c.EmitAt((0, message.Id), message.Time);
    }

    private int RandomResumeDelay() => services.Simulation.Chance(50) ? 0 : ResumeDelayMillis;

    private Pairs AppendDigit(Pairs input, int level)
    {
        var name = AppendDigitName(level);
        if (HasExtraSteps)
        {
            input = input.Map(pair => pair, $"Extra step {level}");
        }

        return input.ParDo<(long, long)>(name, (pair, c) =>
        {
            services.SometimesThrow(name);
            services.SometimesTakeLong();
            var value = (pair.Value * 10) + services.Simulation.Random.Next(scenario.Variants);
            services.Recorder.Record(c, new DoFnResult(name, KeyOf(value), c.Window, [value]));
            if (level == 0 && HasAddedBranch)
            {
                services.Recorder.Record(c, new DoFnResult(AddedBranchInputName, KeyOf(value), c.Window, [value]));
            }

            c.Emit((KeyOf(value), value));
        });
    }

    /// <param name="digits">How many digits the trunk has appended so far.</param>
    private Pairs AddBoundary(Pairs input, StageBoundary boundary, int digits)
    {
        var name = $"{boundary} {digits}";
        var output = boundary switch
        {
            StageBoundary.Reshuffle => input.Reshuffle("redistribute_arbitrarily"),
            StageBoundary.KeyedReshuffle => input.Reshuffle(),
            StageBoundary.StableInput => AddStableInputDoFn(input, name, digits, requiresIt: true),
            _ => AddSplittableDoFn(input, name),
        };

        // A stream's Reshuffle gives stable input to a DoFn that does not ask for it.
        var isReshuffle = boundary is StageBoundary.Reshuffle or StageBoundary.KeyedReshuffle;
        var isStable = scenario.Source switch
        {
            SourceKind.Queue => true,
            SourceKind.TestStream => scenario.Settings.Checkpoints,
            _ => false,
        };
        return isReshuffle && isStable ? AddStableInputDoFn(output, name, digits, requiresIt: false) : output;
    }

    private Pairs AddStableInputDoFn(Pairs input, string name, int digits, bool requiresIt)
    {
        var write = new DoFn<(long, long Value), (long, long)>((pair, c) =>
        {
            var messageId = pair.Value / (long)Math.Pow(10, digits);
            services.Recorder.RecordStable(name, messageId, pair.Value);
            c.Emit(pair);
        });
        return input.ParDo(name, write with { StableInput = requiresIt });
    }

    private Pairs AddSplittableDoFn(Pairs input, string name)
    {
        var poll = new DoFn<(long, long), (long, long)>((pair, c) =>
        {
            foreach (var _ in c.Claims(_ => services.Simulation.Chance(ClaimPercent), resumeMillis: RandomResumeDelay()))
            {
                c.Emit(pair);
            }
        });
        return input.ParDo(name, poll with { Restriction = _ => new Offsets(0, 1) });
    }
}
