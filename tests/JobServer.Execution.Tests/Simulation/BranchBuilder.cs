using JobServer.Execution.Updating;
using JobServer.Protocol.Pipelines;
using JobServer.Testing.Sdk;
using Pairs = JobServer.Testing.Sdk.PCollection<(long Key, long Value)>;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>What the batching DoFn sees for each key when a window expires, in the order in which it must see it.</summary>
internal enum WindowClosingEvent
{
    /// <summary>A timer that is set for the last instant before the window expires.</summary>
    TimerAtExpiry,

    /// <summary>
    /// A timer that is set 1 ms later, as Python's GroupIntoBatches sets its own:
    /// https://github.com/apache/beam/blob/master/sdks/python/apache_beam/transforms/util.py
    /// </summary>
    FlushTimer,

    /// <summary>A timer that the watermark may not have reached when the window expires.</summary>
    LaterTimer,
    ExpirationCallback,
}

/// <summary>Adds one <see cref="Branch"/> to a <see cref="SimulatedPipeline"/>. Its last DoFn records the results.</summary>
internal sealed class BranchBuilder(Branch branch, int index, PipelineVersion version, DoFnServices services)
{
    private const int BatchSize = 3;
    private const int MaxBufferingMillis = 80;
    private const int LaterTimerMillis = 3;

    private static readonly BagCell<long> Buffer = new("buffer");
    private static readonly BagCell<long> History = new("history");
    private static readonly TimerSpec Buffering = new("buffering", ProcessingTime: true);
    private static readonly TimerSpec AtExpiry = new(nameof(WindowClosingEvent.TimerAtExpiry));
    private static readonly TimerSpec Flush = new(nameof(WindowClosingEvent.FlushTimer));
    private static readonly TimerSpec Later = new(nameof(WindowClosingEvent.LaterTimer));

    private readonly string _name = NameOf(index);

    /// <summary>The names of the branch's stateful transforms start with this.</summary>
    private readonly string _statefulName = StatefulNameOf(index, version);

    public static string NameOf(int index) => $"Branch {index}";

    /// <summary>The <c>transform_name_mapping</c> from the original pipeline to the changed one.</summary>
    public static NameMapping MappingOf(Branch[] branches)
    {
        var newNames = new Dictionary<string, string>();
        foreach (var (index, _) in branches.Index().Where(branch => branch.Item.Kind != BranchKind.Join))
        {
            newNames[StatefulNameOf(index, PipelineVersion.Original)] = StatefulNameOf(index, PipelineVersion.Changed);
        }

        return new NameMapping(newNames);
    }

    /// <summary>Each result under this name lists the <see cref="WindowClosingEvent"/>s of one key and window so far.</summary>
    public static string HistoryOf(string name) => $"{name} history";

    /// <summary>
    /// A join has fixed windows in place of sliding ones. An element in a sliding window reads a side window other than its
    /// own, which <see cref="ResultModel"/> does not follow.
    /// </summary>
    public static BranchWindows WindowsOf(Branch branch) =>
        branch is { Kind: BranchKind.Join, Windows: BranchWindows.Sliding } ? BranchWindows.Fixed : branch.Windows;

    public void AddTo(List<Pairs> trunk)
    {
        var input = branch.InputFrom(trunk).WindowInto(Strategy());
        switch (branch.Kind)
        {
            case BranchKind.Group:
                RecordGroups(input.GroupByKey($"{_statefulName}/Group"));
                break;
            case BranchKind.Combine:
                AddCombine(input);
                break;
            case BranchKind.Join:
                AddJoin(input, branch.SideInputFrom(trunk).WindowInto(Strategy()));
                break;
            case BranchKind.Batch:
                AddBatching(input);
                break;
        }
    }

    private static string StatefulNameOf(int index, PipelineVersion version) => $"{version} {NameOf(index)}";

    private WindowingSpec Strategy()
    {
        var windows = WindowsOf(branch) switch
        {
            BranchWindows.Fixed => WindowingSpec.Fixed(Scenario.WindowMillis) with { AllowedLateness = branch.Lateness },
            BranchWindows.Sliding =>
                WindowingSpec.Sliding(2 * Scenario.WindowMillis, Scenario.WindowMillis) with { AllowedLateness = branch.Lateness },
            _ => WindowingSpec.Global,
        };
        if (branch is { Kind: BranchKind.Combine, Extended: true })
        {
            windows = windows with { OutputTime = OutputTime.Types.Enum.EarliestInPane };
        }

        if (branch is { Early: true, Kind: BranchKind.Group or BranchKind.Combine })
        {
            return windows with { Trigger = TriggerSpecs.Watermark(early: TriggerSpecs.Count(2), late: TriggerSpecs.Count(1)) };
        }

        return windows;
    }

    private void Record(Context context, DoFnResult result)
    {
        services.SometimesThrow(_name);

        // The recorder checks the finalization, so the branch has nothing of its own to do then.
        Action? onFinalized = branch.Finalizes ? () => { } : null;
        services.Recorder.Record(context, result, onFinalized);
    }

    /// <summary>The combiner collects its values, so that the model can check it as it checks a GroupByKey.</summary>
    private void AddCombine(Pairs input)
    {
        var combined = input.CombinePerKey<long, long, IEnumerable<long>, IEnumerable<long>>(
            [],
            (values, value) => values.Append(value).ToArray(),
            (left, right) => left.Concat(right).ToArray(),
            values => values,
            $"{_statefulName}/Combine");
        RecordGroups(combined);
    }

    private void RecordGroups(PCollection<(long Key, IEnumerable<long> Values)> groups)
    {
        var record = new DoFn<(long Key, IEnumerable<long> Values), long>((group, c) =>
        {
            services.SometimesTakeLong();
            Record(c, new DoFnResult(_name, group.Key, c.Window, [.. group.Values]));
        });
        groups.ParDo(_name, record with { Finalizes = branch.Finalizes });
    }

    private void AddJoin(Pairs main, Pairs side)
    {
        // With a second reader, the side input can turn out to have changed after it has been indexed.
        side.Reshuffle().Map(pair => pair.Value, $"{_name} second reader");

        var view = side.AsIterable();
        var join = new DoFn<(long Key, long Value), long>((pair, c) =>
        {
            services.SometimesTakeLong();
            long[] sideValues = [.. c.Read(view).Select(other => other.Value)];
            Record(c, new DoFnResult(_name, pair.Key, c.Window, [pair.Value], sideValues));
        });
        main.ParDo(_name, join with { Sides = [view], Finalizes = branch.Finalizes });
    }

    private void AddBatching(Pairs input)
    {
        var batching = new DoFn<(long Key, long Value), (long, long)>((pair, c) => AddToBatch(pair.Value, c))
        {
            State = [Buffer, History],
            Timers = [Later, Flush, AtExpiry, Buffering],
            OnTimer = OnTimer,
            OnWindowExpiration = branch.Extended ? c => AddToHistory(WindowClosingEvent.ExpirationCallback, c) : null,
            Finalizes = branch.Finalizes,
        };
        var batched = input.ParDo($"{_statefulName}/Batch", batching);
        if (branch.Extended)
        {
            // This checks that the last batch of a window is not late for the next stage.
            RecordGroups(batched.GroupByKey($"{_statefulName}/Group"));
        }
    }

    private void AddToBatch(long value, Context<(long, long)> c)
    {
        var lateness = branch.Windows == BranchWindows.Global ? 0 : branch.Lateness;
        var expiry = c.Window.End - 1 + lateness;
        c.Set(AtExpiry, expiry);
        c.Set(Flush, expiry + 1);
        c.Set(Later, expiry + LaterTimerMillis);
        c.Add(Buffer, value);
        var size = c.Read(Buffer).Count();
        if (size >= BatchSize)
        {
            EmitBatch(c);
        }
        else if (size == 1 && branch.Early)
        {
            var now = services.Simulation.Loop.Clock.GetUtcNow().ToUnixTimeMilliseconds();
            c.Set(Buffering, now + MaxBufferingMillis);
        }
    }

    private void OnTimer(Context<(long, long)> c)
    {
        if (c.Fired.Family == Buffering.Name || c.Fired.Family == Flush.Name)
        {
            EmitBatch(c);
        }

        if (c.Fired.Family != Buffering.Name)
        {
            AddToHistory(Enum.Parse<WindowClosingEvent>(c.Fired.Family), c);
        }
    }

    private void EmitBatch(Context<(long, long)> c)
    {
        long[] batch = [.. c.Read(Buffer)];
        c.Clear(Buffer);
        c.Clear(Buffering);
        if (branch.Extended)
        {
            foreach (var value in batch)
            {
                c.Emit((c.Key<long>(), value));
            }
        }
        else if (batch.Length > 0)
        {
            Record(c, new DoFnResult(_name, c.Key<long>(), c.Window, batch));
        }
    }

    private void AddToHistory(WindowClosingEvent closingEvent, Context c)
    {
        c.Add(History, (long)closingEvent);
        services.Recorder.Record(c, new DoFnResult(HistoryOf(_name), c.Key<long>(), c.Window, [.. c.Read(History)]));
    }
}
