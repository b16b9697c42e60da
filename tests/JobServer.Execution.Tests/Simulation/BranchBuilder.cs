using JobServer.Testing.Sdk;
using Pairs = JobServer.Testing.Sdk.PCollection<(long Key, long Value)>;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>What happens to a key's window in a batching DoFn when the window ends, in the order that it must happen.</summary>
internal enum Closing
{
    TimerAtExpiry,

    /// <summary>One millisecond after the expiry, where Python's GroupIntoBatches sets it.</summary>
    FlushTimer,
    LaterTimer,
    ExpirationCallback,
}

/// <summary>Adds one branch to a pipeline.</summary>
internal sealed class BranchBuilder(Branch branch, int index, Outside outside)
{
    private const int BatchSize = 3;
    private const int MaxBufferingMillis = 80;

    private static readonly BagCell<long> Buffer = new("buffer");
    private static readonly BagCell<long> History = new("history");
    private static readonly TimerFamily Buffering = new("buffering", ProcessingTime: true);
    private static readonly TimerFamily AtExpiry = new(nameof(Closing.TimerAtExpiry));
    private static readonly TimerFamily Flush = new(nameof(Closing.FlushTimer));
    private static readonly TimerFamily Later = new(nameof(Closing.LaterTimer));

    private readonly string _name = NameOf(index);

    public static string NameOf(int index) => $"Branch {index}";

    /// <summary>The results under this name list each <see cref="Closing"/> that a key's window has had so far.</summary>
    public static string HistoryOf(string name) => $"{name} history";

    /// <summary>A sliding window would read another side window than its own, which the model does not follow.</summary>
    public static WindowKind WindowsOf(Branch branch) =>
        branch is { Kind: BranchKind.Join, Windows: WindowKind.Sliding } ? WindowKind.Fixed : branch.Windows;

    public void AddTo(List<Pairs> trunk)
    {
        var input = branch.InputFrom(trunk).WindowInto(Strategy());
        switch (branch.Kind)
        {
            case BranchKind.Group:
                RecordGroups(input.GroupByKey($"{_name} group"));
                break;
            case BranchKind.Combine:
                RecordGroups(input.CombinePerKey<long, long, IEnumerable<long>, IEnumerable<long>>(
                    [],
                    (values, value) => values.Append(value).ToArray(),
                    (left, right) => left.Concat(right).ToArray(),
                    values => values,
                    $"{_name} combine"));
                break;
            case BranchKind.Join:
                AddJoin(input, branch.SideInputFrom(trunk).WindowInto(Strategy()));
                break;
            default:
                AddBatching(input);
                break;
        }
    }

    private Windowing Strategy()
    {
        var windows = WindowsOf(branch) switch
        {
            WindowKind.Fixed => Windowing.Fixed(Scenario.WindowMillis) with { AllowedLateness = branch.Lateness },
            WindowKind.Sliding =>
                Windowing.Sliding(2 * Scenario.WindowMillis, Scenario.WindowMillis) with { AllowedLateness = branch.Lateness },
            _ => Windowing.Global,
        };
        var firesEarly = branch is { Early: true, Kind: BranchKind.Group or BranchKind.Combine };
        return firesEarly ? windows with { Trigger = Triggers.Watermark(early: Triggers.Count(2), late: Triggers.Count(1)) } : windows;
    }

    private void Record(Context context, Result result) => outside.Journal.Record(context, result, branch.Finalizes ? () => { } : null);

    private void RecordGroups(PCollection<(long Key, IEnumerable<long> Values)> groups)
    {
        var record = new DoFn<(long Key, IEnumerable<long> Values), long>((group, c) =>
        {
            outside.Work();
            Record(c, new Result(_name, group.Key, c.Window, [.. group.Values]));
        });
        groups.ParDo(_name, record with { Finalizes = branch.Finalizes });
    }

    private void AddJoin(Pairs main, Pairs side)
    {
        // A second reader can find that the side input has changed after it was indexed.
        side.Reshuffle().Map(pair => pair.Value, $"{_name} second reader");

        var view = side.AsIterable();
        var join = new DoFn<(long Key, long Value), long>((pair, c) =>
        {
            outside.Work();
            Record(c, new Result(_name, pair.Key, c.Window, [pair.Value], [.. c.Read(view).Select(other => other.Value)]));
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
            OnWindowExpiration = branch.Extended ? c => AddToHistory(Closing.ExpirationCallback, c) : null,
            Finalizes = branch.Finalizes,
        };
        var batched = input.ParDo($"{_name} batch", batching);
        if (branch.Extended)
        {
            // The last batch of a window must not be late for the next stage.
            RecordGroups(batched.GroupByKey($"{_name} group"));
        }
    }

    private void AddToBatch(long value, Context<(long, long)> c)
    {
        var expiry = c.Window.End - 1 + (branch.Windows == WindowKind.Global ? 0 : branch.Lateness);
        c.Set(AtExpiry, expiry);
        c.Set(Flush, expiry + 1);
        c.Set(Later, expiry + 3);
        c.Add(Buffer, value);
        var size = c.Read(Buffer).Count();
        if (size >= BatchSize)
        {
            EmitBatch(c);
        }
        else if (size == 1 && branch.Early)
        {
            c.Set(Buffering, outside.World.Loop.Clock.GetUtcNow().ToUnixTimeMilliseconds() + MaxBufferingMillis);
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
            AddToHistory(Enum.Parse<Closing>(c.Fired.Family), c);
        }
    }

    private void EmitBatch(Context<(long, long)> c)
    {
        long[] batch = [.. c.Read(Buffer)];
        c.Clear(Buffer);
        c.Clear(Buffering);
        if (branch.Extended)
        {
            Array.ForEach(batch, value => c.Emit((c.Key<long>(), value)));
        }
        else if (batch.Length > 0)
        {
            Record(c, new Result(_name, c.Key<long>(), c.Window, batch));
        }
    }

    private void AddToHistory(Closing step, Context c)
    {
        c.Add(History, (long)step);
        outside.Journal.Record(c, new Result(HistoryOf(_name), c.Key<long>(), c.Window, [.. c.Read(History)]));
    }
}
