using System.Globalization;
using System.Text.RegularExpressions;
using JobServer.Model;
using JobServer.Protocol.Pipelines;
using JobServer.Testing;
using JobServer.Testing.Sdk;
using YamlDotNet.RepresentationModel;

namespace JobServer.Execution.Tests.Worker;

/// <summary>Beam's trigger transcripts, on a real worker. Those that name an error must fail with it.</summary>
public sealed partial class TranscriptTests
{
    [SkippableFact]
    public async Task Every_transcript_holds()
    {
        var path = Repository.Shared("beam/trigger_transcripts.yaml");
        Skip.If(path is null, "Beam's trigger transcripts are not beside the checkout.");
        var yaml = new YamlStream();

        // One mapping in the file has no space after its colon, which only Python's parser forgives.
        yaml.Load(new StringReader((await File.ReadAllTextAsync(path)).Replace("values:[", "values: [", StringComparison.Ordinal)));
        var cases = yaml.Documents.Select(document => document.RootNode).OfType<YamlMappingNode>().ToList();

        Assert.Equal(File.ReadLines(path).Count(line => line.StartsWith("name:", StringComparison.Ordinal)), cases.Count);
        foreach (var spec in cases)
        {
            Assert.Equal((Text(spec, "name"), Text(spec, "error")), (Text(spec, "name"), await PlayAsync(spec)));
        }
    }

    /// <returns>How the transcript was contradicted, or null.</returns>
    private static async Task<string?> PlayAsync(YamlMappingNode spec)
    {
        var windowFn = Text(spec, "window_fn") ?? "Global";
        var combiner = Text(spec, "timestamp_combiner") ?? "";
        var (size, sessions) = (Numbers(windowFn).FirstOrDefault(EventTime.EndOfGlobalWindow), windowFn.StartsWith("Sessions", StringComparison.Ordinal));
        var strategy = new WindowingStrategy
        {
            Trigger = TriggerOf(Text(spec, "trigger_fn") ?? "Default"),
            AccumulationMode = Text(spec, "accumulation_mode") == "discarding" ? AccumulationMode.Types.Enum.Discarding : AccumulationMode.Types.Enum.Accumulating,
            AllowedLateness = Numbers(Text(spec, "allowed_lateness") ?? "0")[0],
            OutputTime = combiner.Contains("EARLIEST", StringComparison.Ordinal) ? OutputTime.Types.Enum.EarliestInPane
                : combiner.Contains("LATEST", StringComparison.Ordinal) ? OutputTime.Types.Enum.LatestInPane
                : OutputTime.Types.Enum.EndOfWindow,
        };

        // The Runner API cannot say "transformed", so the transcript's WindowFn, which adds 100, is applied to the earliest timestamp here.
        var shift = combiner.EndsWith("TRANSFORMED", StringComparison.Ordinal) ? 100 : 0;
        await using var rig = new GroupingRig(strategy, time => sessions ? (time, time + size) : (time / size * size, (time / size * size) + size), sessions);
        var output = new List<Emitted>();
        foreach (var (action, argument) in ((YamlSequenceNode)spec["transcript"]).Cast<YamlMappingNode>().Select(step => step.Single()))
        {
            if (action.ToString() == "expect")
            {
                var unmatched = ((YamlSequenceNode)argument).Cast<YamlMappingNode>().Count(expected => !output.Remove(output.Find(pane => Matches(pane, expected, shift))!));
                if (unmatched > 0)
                {
                    return "Unmatched output";
                }
            }

            if (output.Count > 0)
            {
                break;
            }

            output = action.ToString() switch
            {
                "input" => rig.Add(Numbers(argument.ToString())),
                "watermark" => rig.Advance(Numbers(argument.ToString())[0]),
                "state" => CheckState(rig, argument),
                _ => output,
            };
        }

        return output.Count > 0 ? "Unexpected output" : null;
    }

    /// <summary>Only the windows that are present still take elements, and have a pane left to emit.</summary>
    private static List<Emitted> CheckState(GroupingRig rig, YamlNode state)
    {
        var closed = Numbers($"{state["absent"]} {state["tombstone"]}");
        Assert.Empty(rig.Add([.. closed, .. closed]));
        Assert.Equal(Numbers(state["present"].ToString()), rig.Advance(EventTime.Max).SelectMany(pane => new[] { pane.Start, pane.End - 1 }));
        return [];
    }

    private static bool Matches(Emitted pane, YamlMappingNode expected, long shift) => expected.All(field => field.Key.ToString() switch
    {
        "window" => Numbers(field.Value.ToString()).SequenceEqual([pane.Start, pane.End - 1]),
        "values" => Numbers(field.Value.ToString()).SequenceEqual(pane.Values),
        "timestamp" => Numbers(field.Value.ToString())[0] == pane.Timestamp + shift,
        "index" => Numbers(field.Value.ToString())[0] == pane.Pane.Index,
        "nonspeculative_index" => Numbers(field.Value.ToString())[0] == pane.Pane.OnTimeIndex,
        "early" => bool.Parse(field.Value.ToString()) == (pane.Pane.Timing == PaneTiming.Early),
        "late" => bool.Parse(field.Value.ToString()) == (pane.Pane.Timing == PaneTiming.Late),
        "final" => bool.Parse(field.Value.ToString()) == pane.Pane.IsLast,
        var other => throw new NotSupportedException(other),
    });

    private static Trigger TriggerOf(string text)
    {
        var counts = Count().Matches(text).ToDictionary(match => match.Groups[1].Value, match => Triggers.Count((int)Numbers(match.Value)[0]));
        return text == "Default" ? Triggers.Default
            : text.StartsWith("AfterWatermark", StringComparison.Ordinal) ? Triggers.Watermark(counts.GetValueOrDefault("early="), counts.GetValueOrDefault("late="))
            : counts[""];
    }

    private static string? Text(YamlMappingNode spec, string key) => spec.Children.TryGetValue(key, out var value) ? value.ToString() : null;

    private static long[] Numbers(string text) => [.. Digits().Matches(text).Select(match => long.Parse(match.Value, CultureInfo.InvariantCulture))];

    [GeneratedRegex(@"\d+")]
    private static partial Regex Digits();

    [GeneratedRegex(@"(early=|late=)?AfterCount\(\d+\)")]
    private static partial Regex Count();
}
