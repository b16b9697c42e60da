using JobServer.Testing.Sdk;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>
/// Works out from Beam's model alone what a scenario's results must be, and checks them. It uses none of the runner's code.
/// </summary>
/// <remarks>
/// The model leaves two things open, so they are read from the results: which digits the trunk chose, and whether a message
/// that was behind its source's watermark still reached a stage in time.
/// </remarks>
/// <param name="results">The results that the finished job counts.</param>
internal sealed class ResultModel(Scenario scenario, SourceData source, IEnumerable<DoFnResult> results)
{
    private readonly ILookup<string, DoFnResult> _resultsByTransform = results.ToLookup(result => result.Transform);

    /// <summary>By level: the value that each message has there.</summary>
    private readonly List<Dictionary<SourceEntry, long>> _trunk = [];

    /// <summary>The range in which the job's count of dropped elements must lie.</summary>
    private int _minDropped;
    private int _maxDropped;

    /// <param name="droppedAsLate">How many elements the job's own counters say that it dropped.</param>
    /// <exception cref="ViolationException">The results are wrong.</exception>
    public void Check(bool drained, long droppedAsLate)
    {
        var values = CheckSource(drained).ToDictionary(message => message, message => message.Id);
        for (var level = 0; level <= scenario.Boundaries.Length; level++)
        {
            values = CheckAppendedDigits(level, values);
            _trunk.Add(values);
        }

        foreach (var (index, branch) in scenario.Branches.Index())
        {
            CheckBranch(branch, BranchBuilder.NameOf(index));
        }

        RequireSame(
            _resultsByTransform[SimulatedPipeline.AddedBranchInputName].SelectMany(result => result.Values),
            _resultsByTransform[SimulatedPipeline.AddedBranchName].SelectMany(result => result.Values),
            "The values in the branch that was added");
        Require(
            droppedAsLate >= _minDropped && droppedAsLate <= _maxDropped,
            $"{_maxDropped} late values are missing from the results, and the job counted {droppedAsLate} as dropped.");
    }

    private static void Require(bool condition, string violation)
    {
        if (!condition)
        {
            throw new ViolationException(violation);
        }
    }

    private static void RequireSame(IEnumerable<long> expected, IEnumerable<long> actual, string what)
    {
        var wanted = string.Join(' ', expected.Order());
        var found = string.Join(' ', actual.Order());
        Require(wanted == found, $"{what} should be [{wanted}], but are [{found}].");
    }

    private static TimeWindow[] WindowsOf(SourceEntry message, Branch branch)
    {
        const int Size = Scenario.WindowMillis;
        var start = message.Time / Size * Size;
        return BranchBuilder.WindowsOf(branch) switch
        {
            BranchWindows.Fixed => [new(start, start + Size)],
            BranchWindows.Sliding => [new(start - Size, start + Size), new(start, start + (2 * Size))],
            _ => [TimeWindow.Global],
        };
    }

    private static bool IsOnTime(SourceEntry message, TimeWindow window) => message.WatermarkBefore < window.End;

    /// <summary>Each message is read once. A drain may leave out the end of each partition.</summary>
    /// <returns>The messages that were read.</returns>
    private List<SourceEntry> CheckSource(bool drained)
    {
        var read = _resultsByTransform[SimulatedPipeline.SourceName].Select(result => result.Values[0]).ToList();
        var expected = new List<SourceEntry>();
        foreach (var partition in source.Partitions)
        {
            var messages = partition.Where(entry => !entry.IsWatermark);
            expected.AddRange(drained ? messages.TakeWhile(message => read.Contains(message.Id)) : messages);
        }

        RequireSame(expected.Select(message => message.Id), read, "The messages that were read");
        return expected;
    }

    /// <summary>Each value of the level before gets one more digit, exactly once.</summary>
    /// <returns>The value of each message at this level.</returns>
    private Dictionary<SourceEntry, long> CheckAppendedDigits(int level, Dictionary<SourceEntry, long> before)
    {
        var name = SimulatedPipeline.AppendDigitName(level);
        var values = _resultsByTransform[name].Select(result => result.Values[0]).ToList();
        RequireSame(before.Values, values.Select(SimulatedPipeline.WithoutLastDigit), $"The values that reached {name}");

        var valuesByInput = values.ToDictionary(SimulatedPipeline.WithoutLastDigit);
        return before.ToDictionary(entry => entry.Key, entry => valuesByInput[entry.Value]);
    }

    private void CheckBranch(Branch branch, string name)
    {
        var expected = new List<WindowedMessage>();
        foreach (var (message, value) in branch.InputFrom(_trunk))
        {
            expected.AddRange(WindowsOf(message, branch).Select(window => new WindowedMessage(message, value, window)));
        }

        CheckEachArrivesOnce(branch, name, expected);
        switch (branch.Kind)
        {
            case BranchKind.Join:
                CheckSideInputs(branch, name, expected);
                break;
            case BranchKind.Batch:
                CheckClosing(branch, name);
                break;
            case BranchKind.Group or BranchKind.Combine when !branch.Early:
                CheckOnTimePanes(name, expected);
                break;
        }
    }

    /// <summary>Each value reaches the branch's results once in each of its windows, unless it is late enough to be dropped.</summary>
    private void CheckEachArrivesOnce(Branch branch, string name, List<WindowedMessage> expected)
    {
        var missing = expected.ToList();
        foreach (var result in _resultsByTransform[name])
        {
            foreach (var value in result.Values)
            {
                var found = missing.RemoveAll(each => each.Value == value && each.Window == result.Window && each.Key == result.Key);
                Require(found == 1, $"The value {value} is counted twice, or comes from an attempt that does not count, in {result}.");
            }
        }

        foreach (var lost in missing)
        {
            // A join drops such a value too, once the window of its side input has been freed.
            var mayBeDropped = lost.Message.WatermarkBefore >= lost.Window.End + branch.Lateness;
            Require(mayBeDropped, $"{name} lost the value {lost.Value} of [{lost.Window.Start}, {lost.Window.End}), which was not late.");
        }

        // A lifted combiner may turn several late values into one accumulator, which is then counted once.
        _minDropped += branch.Kind == BranchKind.Combine ? Math.Min(1, missing.Count) : missing.Count;
        _maxDropped += missing.Count;
    }

    /// <summary>Without early panes, a window fires only when all its values that are on time have come.</summary>
    private void CheckOnTimePanes(string name, List<WindowedMessage> expected)
    {
        var onTime = expected.Where(each => IsOnTime(each.Message, each.Window));
        foreach (var group in onTime.GroupBy(each => (each.Key, each.Window)))
        {
            var values = group.Select(each => each.Value).ToHashSet();
            var panes = _resultsByTransform[name].Where(pane => pane.Window == group.Key.Window && values.Overlaps(pane.Values)).ToList();
            Require(panes.Count == 1, $"A window fired before the watermark had passed it: {string.Join("; ", panes)}.");
        }
    }

    /// <summary>An element that is on time sees all of its window's side values that are on time. It may see late ones.</summary>
    private void CheckSideInputs(Branch branch, string name, List<WindowedMessage> main)
    {
        var side = branch.SideInputFrom(_trunk);
        foreach (var result in _resultsByTransform[name])
        {
            var mainMessage = main.Single(each => each.Value == result.Values[0]).Message;
            var mainIsOnTime = IsOnTime(mainMessage, result.Window);
            var expected = new List<long>();
            foreach (var (message, value) in side.Where(entry => WindowsOf(entry.Key, branch).Contains(result.Window)))
            {
                var mustBeSeen = mainIsOnTime && IsOnTime(message, result.Window);
                if (mustBeSeen || result.Side!.Contains(value))
                {
                    expected.Add(value);
                }
            }

            RequireSame(expected, result.Side!, $"The side values of {result}");
        }
    }

    /// <summary>
    /// Each window that had a value ends with all its timers in order, and then its callback. Each of these appends itself to
    /// a history in the window's state, and records it. So the events A, B and C must give the histories "A; A, B; A, B, C".
    /// </summary>
    private void CheckClosing(Branch branch, string name)
    {
        var events = Enum.GetValues<WindowClosingEvent>().ToList();
        if (!branch.Extended)
        {
            events.Remove(WindowClosingEvent.ExpirationCallback);
        }

        var expected = DescribeHistories(Enumerable.Range(1, events.Count).Select(length => events.Take(length)));
        var histories = _resultsByTransform[BranchBuilder.HistoryOf(name)].ToLookup(result => (result.Key, result.Window));
        var withValues = _resultsByTransform[name].Select(result => (result.Key, result.Window));
        var withHistories = histories.Select(history => history.Key);
        foreach (var (key, window) in withValues.Union(withHistories))
        {
            var recorded = histories[(key, window)].Select(result => result.Values).OrderBy(values => values.Length);
            var actual = DescribeHistories(recorded.Select(values => values.Select(value => (WindowClosingEvent)value)));
            Require(
                actual == expected,
                $"{name} closed key {key} of [{window.Start}, {window.End}) with [{actual}], not [{expected}].");
        }
    }

    private static string DescribeHistories(IEnumerable<IEnumerable<WindowClosingEvent>> histories) =>
        string.Join("; ", histories.Select(history => string.Join(", ", history)));

    /// <summary>A message in one of its windows, with the value that it has where the branch reads the trunk.</summary>
    private sealed record WindowedMessage(SourceEntry Message, long Value, TimeWindow Window)
    {
        public long Key => SimulatedPipeline.KeyOf(Value);
    }
}
