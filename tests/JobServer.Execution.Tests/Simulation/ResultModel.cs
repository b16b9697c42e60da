using JobServer.Testing.Sdk;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>
/// Says from Beam's model alone what a scenario's results must be, and uses none of the runner's code. Two things are open, and are
/// read from the results: which digits the trunk chose, and whether a message behind its source's watermark came in time after all.
/// </summary>
/// <param name="results">Those that the finished job counts.</param>
internal sealed class ResultModel(Scenario scenario, Input input, IEnumerable<Result> results)
{
    private readonly ILookup<string, Result> _results = results.ToLookup(result => result.Transform);

    /// <summary>By level: the value that each message has there.</summary>
    private readonly List<Dictionary<Entry, long>> _trunk = [];
    private int _fewestDropped;
    private int _mostDropped;

    /// <param name="droppedAsLate">By the job's own counters.</param>
    /// <exception cref="ViolationException">The results are wrong.</exception>
    public void Check(bool drained, long droppedAsLate)
    {
        var values = CheckSource(drained).ToDictionary(message => message, message => message.Id);
        for (var level = 0; level <= scenario.Hops.Length; level++)
        {
            values = CheckStamps(level, values);
            _trunk.Add(values);
        }

        foreach (var (index, branch) in scenario.Branches.Index())
        {
            CheckBranch(branch, BranchBuilder.NameOf(index));
        }

        Require(
            droppedAsLate >= _fewestDropped && droppedAsLate <= _mostDropped,
            $"{_mostDropped} late values are missing from the results, and the job counted {droppedAsLate} as dropped.");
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

    private static TimeWindow[] WindowsOf(Entry message, Branch branch)
    {
        const int Size = Scenario.WindowMillis;
        var start = message.Time / Size * Size;
        return BranchBuilder.WindowsOf(branch) switch
        {
            WindowKind.Fixed => [new(start, start + Size)],
            WindowKind.Sliding => [new(start - Size, start + Size), new(start, start + (2 * Size))],
            _ => [TimeWindow.Global],
        };
    }

    private static bool IsOnTime(Entry message, TimeWindow window) => message.WatermarkBefore < window.End;

    /// <summary>Each message is read once. A drain may leave out the end of each partition.</summary>
    private List<Entry> CheckSource(bool drained)
    {
        var read = _results[SimulatedPipeline.Source].Select(result => result.Values[0]).ToList();
        var expected = input.Partitions
            .SelectMany(entries => entries.Where(entry => !entry.IsWatermark).TakeWhile(message => !drained || read.Contains(message.Id)))
            .ToList();
        RequireSame(expected.Select(message => message.Id), read, "The messages that were read");
        return expected;
    }

    /// <summary>Each value of the level before gets one digit more, once.</summary>
    private Dictionary<Entry, long> CheckStamps(int level, Dictionary<Entry, long> before)
    {
        var name = SimulatedPipeline.StampName(level);
        var stamped = _results[name].Select(result => result.Values[0]).ToList();
        RequireSame(before.Values, stamped.Select(value => value / 10), $"The values that reached {name}");
        return before.ToDictionary(entry => entry.Key, entry => stamped.Single(value => value / 10 == entry.Value));
    }

    private void CheckBranch(Branch branch, string name)
    {
        var values = branch.InputFrom(_trunk);
        var expected = values
            .SelectMany(entry => WindowsOf(entry.Key, branch).Select(window => new Windowed(entry.Key, entry.Value, window)))
            .ToList();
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

    private void CheckEachArrivesOnce(Branch branch, string name, List<Windowed> expected)
    {
        var missing = expected.ToList();
        foreach (var result in _results[name])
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
        _fewestDropped += branch.Kind == BranchKind.Combine ? Math.Min(1, missing.Count) : missing.Count;
        _mostDropped += missing.Count;
    }

    /// <summary>Without early panes, a window fires only when all its values that are on time have come.</summary>
    private void CheckOnTimePanes(string name, List<Windowed> expected)
    {
        foreach (var group in expected.Where(each => IsOnTime(each.Message, each.Window)).GroupBy(each => (each.Key, each.Window)))
        {
            var panes = _results[name]
                .Where(pane => pane.Window == group.Key.Window && group.Any(each => pane.Values.Contains(each.Value)));
            Require(panes.Count() == 1, $"A window fired before the watermark had passed it: {string.Join("; ", panes)}.");
        }
    }

    /// <summary>An element that is on time sees all of its window's side values that are on time. It may see late ones.</summary>
    private void CheckSideInputs(Branch branch, string name, List<Windowed> main)
    {
        var side = branch.SideInputFrom(_trunk);
        foreach (var result in _results[name])
        {
            var mainIsOnTime = IsOnTime(main.Single(each => each.Value == result.Values[0]).Message, result.Window);
            var expected = side
                .Where(entry => WindowsOf(entry.Key, branch).Contains(result.Window))
                .Where(entry => (mainIsOnTime && IsOnTime(entry.Key, result.Window)) || result.Side!.Contains(entry.Value))
                .Select(entry => entry.Value);
            RequireSame(expected, result.Side!, $"The side values of {result}");
        }
    }

    /// <summary>
    /// Each window that had a value ends with all its timers in order, and then its callback. Each sees the state of those
    /// before.
    /// </summary>
    private void CheckClosing(Branch branch, string name)
    {
        var steps = Enum.GetValues<Closing>().Where(step => branch.Extended || step != Closing.ExpirationCallback).ToList();
        var expected = string.Join("; ", steps.Select((_, last) => string.Join(", ", steps.Take(last + 1))));
        var histories = _results[BranchBuilder.HistoryOf(name)].ToLookup(result => (result.Key, result.Window));
        var used = _results[name].Select(result => (result.Key, result.Window));
        foreach (var cell in used.Union(histories.Select(history => history.Key)))
        {
            var seen = histories[cell]
                .OrderBy(result => result.Values.Length)
                .Select(result => string.Join(", ", result.Values.Select(step => (Closing)step)));
            var actual = string.Join("; ", seen);
            Require(
                actual == expected,
                $"{name} closed key {cell.Key} of [{cell.Window.Start}, {cell.Window.End}) with [{actual}], not [{expected}].");
        }
    }

    private sealed record Windowed(Entry Message, long Value, TimeWindow Window)
    {
        public long Key => SimulatedPipeline.KeyOf(Value);
    }
}
