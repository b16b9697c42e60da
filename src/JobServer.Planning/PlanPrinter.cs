using System.Globalization;
using System.Text;
using JobServer.Protocol;
using StageKind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Planning;

/// <summary>Describes a plan in text, for a user who asks which stages their pipeline becomes.</summary>
public static class PlanPrinter
{
    private const int LabelWidth = 8;

    public static string Print(Plan plan)
    {
        var mode = plan.Unbounded ? "Streaming" : "Batch";
        var noun = plan.Stages.Count == 1 ? "stage" : "stages";

        var text = new StringBuilder();
        text.Append(CultureInfo.InvariantCulture, $"{mode} plan of {plan.Stages.Count} {noun}\n");
        foreach (var stage in plan.Stages)
        {
            text.Append(CultureInfo.InvariantCulture, $"\nStage {stage.Id}: {stage.Name}\n");
            foreach (var (label, value) in DescribeStage(plan, stage))
            {
                text.Append(CultureInfo.InvariantCulture, $"  {label.PadRight(LabelWidth)}{value}\n");
            }
        }

        return text.ToString();
    }

    private static IEnumerable<(string Label, string Value)> DescribeStage(Plan plan, Stage stage)
    {
        yield return ("reads", DescribeInput(plan, stage));
        foreach (var channel in stage.SideInputs.Select(use => use.Channel).Distinct())
        {
            yield return ("views", DescribeChannel(plan.Channels[channel]));
        }

        if (stage.BundleDescriptor is { } descriptor)
        {
            yield return ("in", $"{descriptor.EnvironmentId} ({plan.Environments[descriptor.EnvironmentId].Urn})");
            foreach (var transform in descriptor.ProcessBundle.Transforms.Values)
            {
                if (transform.Spec.Urn is not (Urns.Source or Urns.Sink))
                {
                    yield return ("runs", transform.UniqueName);
                }
            }
        }

        foreach (var channel in stage.Outputs.SelectMany(output => output.Channels))
        {
            yield return ("writes", DescribeChannel(plan.Channels[channel]));
        }
    }

    private static string DescribeInput(Plan plan, Stage stage) => stage.Kind switch
    {
        StageKind.Impulse => "an impulse",
        StageKind.TestStream => "a test stream",
        _ => DescribeChannel(plan.Channels[stage.InputChannel]) + DescribeRunnerWork(stage),
    };

    /// <summary>What the runner does to a channel's elements before the stage's transforms get them.</summary>
    private static string DescribeRunnerWork(Stage stage) => stage.Kind switch
    {
        StageKind.Groups when stage.Grouping.Merging != Grouping.Types.Merging.None => ", grouped in merging windows",
        StageKind.Groups => ", grouped",
        StageKind.Stateful => ", with state",
        StageKind.Splittable when stage.Splittable.Unbounded => ", as unbounded restrictions",
        StageKind.Splittable => ", as restrictions",
        _ => "",
    };

    private static string DescribeChannel(Channel channel)
    {
        var kind = channel.Kind.ToString().ToLowerInvariant();
        return string.Create(CultureInfo.InvariantCulture, $"channel {channel.Id} ({kind}) {channel.Name}");
    }
}
