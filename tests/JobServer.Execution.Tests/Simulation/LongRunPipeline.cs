using JobServer.Planning;
using JobServer.Protocol;
using JobServer.Protocol.Monitoring;
using JobServer.Testing.Sdk;
using Pairs = JobServer.Testing.Sdk.PCollection<(long Key, long Value)>;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>
/// The stream of the <see cref="LongRun"/>, which has each kind of state that could grow with age, and the check of its results.
/// It uses constant memory. Only the simulation's thread calls it.
/// </summary>
/// <remarks>
/// The source deals its messages to the branches in turn, so a round is cheap, and each branch gets the numbers 0, 1, 2 and so on.
/// A branch counts and sums the numbers that come out of it, in Beam counters. They come out in order, so in any checkpoint a
/// count of n must go with the sum of the first n numbers. A number that is lost or repeated breaks that for good.
/// </remarks>
internal sealed class LongRunPipeline(DoFnServices services)
{
    public const int MessageIntervalMillis = 100;

    /// <summary>A message's timestamp is its offset. The stream ends with one of the side input's windows, which are the longest.</summary>
    private const int SideWindowMillis = 1000;
    private const int NumbersPerSideValue = 50;
    private const int NumbersPerWindow = 8;
    private const int NumbersPerTimer = 4;

    /// <summary>Most key groups are idle in each round, so their small files add up until they are compacted.</summary>
    private const int RunningTotalKeys = 256;

    /// <summary>The stable branch remembers this many of its latest inputs.</summary>
    private const int MaxStableValues = 4096;

    /// <summary>Messages wait for their side input, and after an outage one round reads all that have arrived meanwhile.</summary>
    private const int MaxWaitingMessages = 5 * SideWindowMillis;
    private const string ReadCounter = "read";
    private const string WrongCounter = "wrong";

    private static readonly BagCell<long> Buffer = new("buffer");
    private static readonly TimerSpec Flush = new("flush");
    private static readonly Tag<(long Key, long Value)>[] Tags =
        [.. Enum.GetNames<LongRunBranch>().Select(name => new Tag<(long Key, long Value)>(name))];
    private static readonly int BranchCount = Tags.Length;

    private readonly (long Number, long Tag)?[] _stableValues = new (long, long)?[MaxStableValues];
    private readonly long[] _highestTotals = new long[RunningTotalKeys];
    private long _highestOffset;
    private long _savedOffsets;
    private long _endOffset = long.MaxValue;

    private enum LongRunBranch
    {
        Stable,
        Windows,
        Timers,
        Join,
        RunningTotal,
    }

    private SimulationContext Simulation => services.Simulation;

    public Plan Plan()
    {
        var pipeline = new ScriptedPipeline();
        var read = new DoFn<long, long>((_, c) => Read(c))
        {
            Restriction = _ => new Offsets(0, Offsets.Endless),
            Unbounded = true,
            Finalizes = true,
        };
        var deal = new DoFn<long, long>(Deal) { Outputs = [.. Tags] };
        var dealt = pipeline.Create([0L]).ParDo("Source", read).ParDo("Deal", deal);
        AddStable(dealt.Output(Tags[(int)LongRunBranch.Stable]));
        AddWindows(dealt.Output(Tags[(int)LongRunBranch.Windows]));
        AddTimers(dealt.Output(Tags[(int)LongRunBranch.Timers]));
        AddJoin(dealt.Output(Tags[(int)LongRunBranch.Join]));
        AddRunningTotal(dealt.Output(Tags[(int)LongRunBranch.RunningTotal]));
        return Planner.Plan(pipeline.ToProto());
    }

    /// <summary>Makes the source end with the current window of the side input.</summary>
    public void EndSoon() => _endOffset = Math.Min(_endOffset, ((_highestOffset / SideWindowMillis) + 1) * SideWindowMillis);

    /// <summary>Checks the committed metrics of a checkpoint, or of the finished job.</summary>
    public void Check(IReadOnlyList<MonitoringInfo> metrics, bool isFinished)
    {
        var read = Counter(metrics, ReadCounter);
        Simulation.Require(Counter(metrics, WrongCounter) == 0, "A running total, a pane or a side input was wrong.");
        Simulation.Require(!isFinished || read == _endOffset, $"The job read {read} messages of {_endOffset}.");
        var maxWaiting = isFinished ? 0 : MaxWaitingMessages;
        foreach (var branch in Enum.GetValues<LongRunBranch>().Where(branch => branch != LongRunBranch.RunningTotal))
        {
            var count = Counter(metrics, $"{branch} count");
            var sum = Counter(metrics, $"{branch} sum");
            Simulation.Require(sum == SumBelow(count), $"{branch} has given {count} numbers, whose sum is {sum}.");
            var waiting = read - (count * BranchCount);
            Simulation.Require(waiting > -BranchCount && waiting <= maxWaiting, $"{branch} has given {count} numbers of {read} messages.");
        }

        if (isFinished)
        {
            CheckLastTotals(numbers: read / BranchCount);
        }
    }

    private static long SumBelow(long count) => count * (count - 1) / 2;

    private static long Counter(IEnumerable<MonitoringInfo> metrics, string name) =>
        metrics.Where(metric => metric.Labels.GetValueOrDefault("NAME") == name).Sum(metric => SubmittedJob.Numbers(metric)[0]);

    private static void CountIfWrong(Context c, bool isRight) => c.Count(WrongCounter, isRight ? 0 : 1);

    private void Read(Context<long> c)
    {
        services.SometimesThrow("Source");
        foreach (var offset in c.Claims(HasArrived, resumeMillis: MessageIntervalMillis))
        {
            if (offset >= _endOffset)
            {
                return;
            }

            _highestOffset = Math.Max(_highestOffset, offset);
            c.Count(ReadCounter);
            c.OnCommit(() => Acknowledge(offset));
            c.EmitAt(offset, offset);
            c.AdvanceWatermark(offset + 1);
        }
    }

    /// <summary>The windows and the timers get ever new keys. The stable branch gets a random one, which differs in each attempt.</summary>
    private void Deal(long offset, Context<long> c)
    {
        var (number, branch) = Math.DivRem(offset, BranchCount);
        (long Key, long Value) pair = (LongRunBranch)branch switch
        {
            LongRunBranch.Stable => (Simulation.Random.Next(), number),
            LongRunBranch.Windows => (number / NumbersPerWindow, number),
            LongRunBranch.Timers => (number / NumbersPerTimer, number),
            LongRunBranch.RunningTotal => (number % RunningTotalKeys, number / RunningTotalKeys),
            _ => (0, number),
        };
        c.Emit(Tags[branch], pair);
    }

    private bool HasArrived(long offset) => offset * MessageIntervalMillis <= Simulation.Loop.ElapsedMillis;

    private void Acknowledge(long offset)
    {
        Simulation.Occurred.Add(Situation.MessageAcknowledged);
        if (offset < _savedOffsets)
        {
            return;
        }

        var newest = Simulation.Store.WholeManifests().FirstOrDefault();
        _savedOffsets = Counter(newest?.State.Metrics ?? [], ReadCounter);
        Simulation.Require(offset < _savedOffsets, $"Message {offset} was acknowledged before a checkpoint held it.");
    }

    private void CountResult(Context c, LongRunBranch branch, long number)
    {
        services.SometimesThrow($"{branch}");
        c.Count($"{branch} count");
        c.Count($"{branch} sum", number);
    }

    private void AddStable(Pairs tagged)
    {
        tagged.Reshuffle().ParDo<long>("Write", (pair, c) =>
        {
            var (tag, number) = pair;
            ref var seen = ref _stableValues[number % MaxStableValues];
            Simulation.Require(seen?.Number != number || seen.Value.Tag == tag, $"The stable input of number {number} changed.");
            seen = (number, tag);
            CountResult(c, LongRunBranch.Stable, number);
        });
    }

    private void AddWindows(Pairs input)
    {
        var size = NumbersPerWindow * BranchCount;
        var groups = input.WindowInto(WindowingSpec.Fixed(size) with { AllowedLateness = size }).GroupByKey("Group");
        groups.ParDo<long>("Panes", (group, c) =>
        {
            var numbers = group.Values.ToList();
            CountIfWrong(c, isRight: numbers.Count == NumbersPerWindow);
            numbers.ForEach(number => CountResult(c, LongRunBranch.Windows, number));
        });
    }

    private void AddTimers(Pairs input)
    {
        var buffer = new DoFn<(long Key, long Value), long>((pair, c) =>
        {
            c.Add(Buffer, pair.Value);
            c.Set(Flush, ((pair.Key + 1) * NumbersPerTimer * BranchCount) - 1);
        })
        {
            State = [Buffer],
            Timers = [Flush],
            OnTimer = c =>
            {
                foreach (var number in c.Read(Buffer))
                {
                    CountResult(c, LongRunBranch.Timers, number);
                }

                c.Clear(Buffer);
            },
        };
        input.ParDo("Buffer", buffer);
    }

    private void AddJoin(Pairs input)
    {
        var windowed = input.WindowInto(WindowingSpec.Fixed(SideWindowMillis));
        var side = windowed.FlatMap(pair => pair.Value % NumbersPerSideValue == 0 ? new[] { pair.Value } : [], "Sample").AsIterable();
        var join = new DoFn<(long Key, long Value), long>((pair, c) =>
        {
            CountIfWrong(c, isRight: c.Read(side).Count() == SideWindowMillis / BranchCount / NumbersPerSideValue);
            CountResult(c, LongRunBranch.Join, pair.Value);
        });
        windowed.ParDo("Join", join with { Sides = [side] });
    }

    /// <summary>Each key gets the values 0, 1, 2 and so on, so each of its totals is the sum of the first few.</summary>
    private void AddRunningTotal(Pairs input)
    {
        var everyRound = WindowingSpec.Global with { Trigger = TriggerSpecs.Repeat(TriggerSpecs.Count(1)), Accumulating = true };
        input.WindowInto(everyRound).SumPerKey("Total").ParDo<long>("Totals", (total, c) =>
        {
            var count = (long)Math.Sqrt(2 * total.Value) + 1;
            CountIfWrong(c, isRight: total.Value == SumBelow(count));
            _highestTotals[total.Key] = Math.Max(_highestTotals[total.Key], total.Value);
        });
    }

    private void CheckLastTotals(long numbers)
    {
        foreach (var (key, total) in _highestTotals.Index())
        {
            var expected = SumBelow((numbers - key + RunningTotalKeys - 1) / RunningTotalKeys);
            Simulation.Require(total == expected, $"The total of key {key} is {total}, and not {expected}.");
        }
    }
}
