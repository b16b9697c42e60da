using JobServer.Testing;

namespace JobServer.Planning.Tests;

/// <summary>Graphs that the Go and Java SDKs made.</summary>
public class SdkGraphTests
{
    internal static Dictionary<string, Pipeline> Recorded()
    {
        var folder = Repository.Shared("beam/graphs");
        Skip.If(folder is null, "The recorded graphs are absent.");
        var files = Directory.GetFiles(folder, "*.pb", SearchOption.AllDirectories).Order(StringComparer.Ordinal).ToList();
        Assert.NotEmpty(files);
        return files.ToDictionary(file => Path.GetFileName(file), file => Pipeline.Parser.ParseFrom(File.ReadAllBytes(file)));
    }

    [SkippableFact]
    public void Every_graph_plans_as_its_SDK_demands() => Assert.All(Recorded().Values, pipeline =>
    {
        var before = pipeline.Clone();
        var plan = Plan.Parser.ParseFrom(Planner.Plan(pipeline).ToByteArray());

        PlanChecker.Check(plan);
        ProgramChecker.CheckSdkDemands(plan);
        Assert.Equal(before, pipeline);
        var doFns = pipeline.Components.Transforms.Where(entry => entry.Value.Spec?.Urn == Sketch.Urn("pardo")).Select(entry => entry.Key);
        Assert.Empty(doFns.Except(plan.Stages.SelectMany(stage => stage.TransformIds)));
        Assert.DoesNotContain(plan.Origins.Values, origin => pipeline.Components.Transforms[origin.TransformId].UniqueName != origin.UniqueName);
    });

    [SkippableFact]
    public void The_order_in_which_a_graph_lists_its_transforms_changes_no_stage() => Assert.All(Recorded().Values, pipeline =>
    {
        var reversed = pipeline.Clone();
        foreach (var ids in reversed.Components.Transforms.Values.Select(transform => transform.Subtransforms).Append(reversed.RootTransformIds))
        {
            var backwards = ids.Reverse().ToList();
            ids.Clear();
            ids.Add(backwards);
        }

        Assert.Equal(PlanPrinter.Print(Planner.Plan(pipeline)), PlanPrinter.Print(Planner.Plan(reversed)));
    });
}
