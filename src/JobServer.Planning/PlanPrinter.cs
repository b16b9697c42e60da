using System.Globalization;
using System.Text;
using JobServer.Protocol;

namespace JobServer.Planning;

/// <summary>Describes a plan to the user who asked what their pipeline becomes.</summary>
public static class PlanPrinter
{
    public static string Print(Plan plan)
    {
        var text = new StringBuilder();
        var count = plan.Stages.Count;
        text.Append(CultureInfo.InvariantCulture, $"{(plan.Unbounded ? "Streaming" : "Batch")} plan of {count} stage{(count == 1 ? "" : "s")}\n");
        foreach (var stage in plan.Stages)
        {
            text.Append(CultureInfo.InvariantCulture, $"\nStage {stage.Id}: {stage.Name}\n");
            foreach (var (label, value) in Lines(plan, stage))
            {
                text.Append(CultureInfo.InvariantCulture, $"  {label,-8}{value}\n");
            }
        }

        return text.ToString();
    }

    private static IEnumerable<(string Label, string Value)> Lines(Plan plan, Stage stage)
    {
        yield return ("reads", Input(plan, stage));
        foreach (var channel in stage.SideInputs.Select(use => use.Channel).Distinct())
        {
            yield return ("views", Describe(plan.Channels[channel]));
        }

        if (stage.BundleDescriptor is { } program)
        {
            yield return ("in", $"{program.EnvironmentId} ({plan.Environments[program.EnvironmentId].Urn})");
            foreach (var transform in program.ProcessBundle.Transforms.Values.Where(transform => transform.Spec.Urn is not (Urns.Source or Urns.Sink)))
            {
                yield return ("runs", transform.UniqueName);
            }
        }

        foreach (var channel in stage.Outputs.SelectMany(output => output.Channels))
        {
            yield return ("writes", Describe(plan.Channels[channel]));
        }
    }

    private static string Input(Plan plan, Stage stage) => stage.Kind switch
    {
        Stage.Types.Kind.Impulse => "an impulse",
        Stage.Types.Kind.TestStream => "a test stream",
        _ => Describe(plan.Channels[stage.InputChannel]) + stage.Kind switch
        {
            Stage.Types.Kind.Groups when stage.Grouping.Merging != Grouping.Types.Merging.None => ", grouped in merging windows",
            Stage.Types.Kind.Groups => ", grouped",
            Stage.Types.Kind.Stateful => ", with state",
            Stage.Types.Kind.Splittable => stage.Splittable.Unbounded ? ", as unbounded restrictions" : ", as restrictions",
            _ => "",
        },
    };

    private static string Describe(Channel channel) =>
        string.Create(CultureInfo.InvariantCulture, $"channel {channel.Id} ({channel.Kind.ToString().ToLowerInvariant()}) {channel.Name}");
}
