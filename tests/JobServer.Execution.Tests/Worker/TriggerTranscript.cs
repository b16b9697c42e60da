using System.Globalization;
using System.Text.RegularExpressions;
using JobServer.Model;
using JobServer.Protocol.Pipelines;
using JobServer.Testing.Sdk;
using YamlDotNet.RepresentationModel;

namespace JobServer.Execution.Tests.Worker;

/// <summary>One of Beam's trigger transcripts: a windowing strategy, and a series of inputs, watermarks and expected panes.</summary>
internal sealed partial class TriggerTranscript(YamlMappingNode spec)
{
    public string? Name => Text("name");

    public string? ExpectedError => Text("error");

    private string WindowFn => Text("window_fn") ?? "Global";

    private bool HasSessions => WindowFn.StartsWith("Sessions", StringComparison.Ordinal);

    private string TimestampCombiner => Text("timestamp_combiner") ?? "";

    /// <summary>
    /// The Runner API has no "transformed" combiner. So the transcript's WindowFn, which adds 100, is applied here to the
    /// earliest timestamp.
    /// </summary>
    private long TimestampShift => TimestampCombiner.EndsWith("TRANSFORMED", StringComparison.Ordinal) ? 100 : 0;

    /// <returns>How the transcript was contradicted, or null if it was not.</returns>
    public async Task<string?> PlayAsync()
    {
        await using var rig = new GroupingRig(Strategy(), AssignWindow, HasSessions);
        var output = new List<EmittedPane>();
        foreach (var step in ((YamlSequenceNode)spec["transcript"]).Cast<YamlMappingNode>())
        {
            var (action, argument) = step.Single();
            if (action.ToString() == "expect" && !TryRemoveExpected(output, (YamlSequenceNode)argument))
            {
                return "Unmatched output";
            }

            // Every pane must have been expected by the step after the one that caused it.
            if (output.Count > 0)
            {
                break;
            }

            switch (action.ToString())
            {
                case "input":
                    output = rig.Add(Numbers(argument.ToString()));
                    break;
                case "watermark":
                    output = rig.Advance(Numbers(argument.ToString())[0]);
                    break;
                case "state":
                    AssertState(rig, argument);
                    break;
            }
        }

        return output.Count > 0 ? "Unexpected output" : null;
    }

    /// <summary>Only the windows that are present still take elements, and have a pane left to emit.</summary>
    private static void AssertState(GroupingRig rig, YamlNode state)
    {
        var closed = Numbers($"{state["absent"]} {state["tombstone"]}");
        Assert.Empty(rig.Add([.. closed, .. closed]));

        var lastPanes = rig.Advance(EventTime.Max);
        Assert.Equal(Numbers(state["present"].ToString()), lastPanes.SelectMany(BoundsOf));
    }

    /// <summary>A transcript gives a window as its first and last instants.</summary>
    private static long[] BoundsOf(EmittedPane emitted) => [emitted.Start, emitted.End - 1];

    private static Trigger ParseTrigger(string text)
    {
        if (text == "Default")
        {
            return TriggerSpecs.Default;
        }

        var countsByRole = AfterCount().Matches(text).ToDictionary(
            match => match.Groups["role"].Value,
            match => TriggerSpecs.Count((int)Numbers(match.Value)[0]));
        if (text.StartsWith("AfterWatermark", StringComparison.Ordinal))
        {
            return TriggerSpecs.Watermark(countsByRole.GetValueOrDefault("early="), countsByRole.GetValueOrDefault("late="));
        }

        return countsByRole[""];
    }

    private static long[] Numbers(string text) =>
        [.. Digits().Matches(text).Select(match => long.Parse(match.Value, CultureInfo.InvariantCulture))];

    [GeneratedRegex(@"\d+")]
    private static partial Regex Digits();

    [GeneratedRegex(@"(?<role>early=|late=)?AfterCount\(\d+\)")]
    private static partial Regex AfterCount();

    private WindowingStrategy Strategy() => new()
    {
        Trigger = ParseTrigger(Text("trigger_fn") ?? "Default"),
        AccumulationMode = Text("accumulation_mode") == "discarding"
            ? AccumulationMode.Types.Enum.Discarding
            : AccumulationMode.Types.Enum.Accumulating,
        AllowedLateness = Numbers(Text("allowed_lateness") ?? "0")[0],
        OutputTime = ParseOutputTime(),
    };

    private OutputTime.Types.Enum ParseOutputTime()
    {
        if (TimestampCombiner.Contains("EARLIEST", StringComparison.Ordinal))
        {
            return OutputTime.Types.Enum.EarliestInPane;
        }

        if (TimestampCombiner.Contains("LATEST", StringComparison.Ordinal))
        {
            return OutputTime.Types.Enum.LatestInPane;
        }

        return OutputTime.Types.Enum.EndOfWindow;
    }

    /// <summary>The global window is played as one very long fixed window.</summary>
    private (long Start, long End) AssignWindow(long timestamp)
    {
        var size = Numbers(WindowFn).FirstOrDefault(EventTime.EndOfGlobalWindow);
        var start = HasSessions ? timestamp : timestamp / size * size;
        return (start, start + size);
    }

    /// <summary>Removes a matching pane from the output for each that is expected.</summary>
    /// <returns>False if one had no match.</returns>
    private bool TryRemoveExpected(List<EmittedPane> output, YamlSequenceNode expectedPanes)
    {
        foreach (var expected in expectedPanes.Cast<YamlMappingNode>())
        {
            var index = output.FindIndex(emitted => expected.All(field => Matches(emitted, field.Key.ToString(), field.Value.ToString())));
            if (index < 0)
            {
                return false;
            }

            output.RemoveAt(index);
        }

        return true;
    }

    private bool Matches(EmittedPane emitted, string field, string value) => field switch
    {
        "window" => Numbers(value).SequenceEqual(BoundsOf(emitted)),
        "values" => Numbers(value).SequenceEqual(emitted.Values),
        "timestamp" => Numbers(value)[0] == emitted.Timestamp + TimestampShift,
        "index" => Numbers(value)[0] == emitted.Pane.Index,
        "nonspeculative_index" => Numbers(value)[0] == emitted.Pane.OnTimeIndex,
        "early" => bool.Parse(value) == (emitted.Pane.Timing == PaneTiming.Early),
        "late" => bool.Parse(value) == (emitted.Pane.Timing == PaneTiming.Late),
        "final" => bool.Parse(value) == emitted.Pane.IsLast,
        _ => throw new NotSupportedException(field),
    };

    private string? Text(string key) => spec.Children.TryGetValue(key, out var value) ? value.ToString() : null;
}
