using Google.Protobuf.Collections;
using JobServer.Testing;

namespace JobServer.Planning.Tests;

/// <summary>Pipelines that the Go and Java SDKs made. They are optional data beside the checkout, so these tests may skip.</summary>
public class SdkGraphTests
{
    [SkippableFact]
    public void Every_graph_plans_as_its_SDK_demands() => Assert.All(LoadRecordedPipelines().Values, pipeline =>
    {
        var original = pipeline.Clone();

        // Workers get the plan in serialized form, so that is the form to check.
        var plan = Plan.Parser.ParseFrom(Planner.Plan(pipeline).ToByteArray());

        PlanChecker.Check(plan);
        SdkRequirementChecker.Check(plan);
        Assert.Equal(original, pipeline);

        var transforms = pipeline.Components.Transforms;
        var parDoIds = transforms.Keys.Where(id => transforms[id].Spec?.Urn == PipelineProtoBuilder.Urn("pardo"));
        Assert.Empty(parDoIds.Except(plan.Stages.SelectMany(stage => stage.TransformIds)));
        Assert.All(plan.Origins.Values, origin => Assert.Equal(transforms[origin.TransformId].UniqueName, origin.UniqueName));
    });

    [SkippableFact]
    public void The_order_in_which_a_graph_lists_its_transforms_changes_no_stage() => Assert.All(LoadRecordedPipelines().Values, pipeline =>
    {
        var reversed = pipeline.Clone();
        ReverseInPlace(reversed.RootTransformIds);
        foreach (var transform in reversed.Components.Transforms.Values)
        {
            ReverseInPlace(transform.Subtransforms);
        }

        var plan = Planner.Plan(pipeline);
        var planOfReversed = Planner.Plan(reversed);

        Assert.Equal(PlanPrinter.Print(plan), PlanPrinter.Print(planOfReversed));
    });

    /// <returns>The pipelines by file name.</returns>
    internal static Dictionary<string, Pipeline> LoadRecordedPipelines()
    {
        var folder = Repository.BeamData("graphs");

        var files = Directory.GetFiles(folder, "*.pb", SearchOption.AllDirectories).Order(StringComparer.Ordinal).ToList();
        Assert.NotEmpty(files);
        return files.ToDictionary(file => Path.GetFileName(file), file => Pipeline.Parser.ParseFrom(File.ReadAllBytes(file)));
    }

    private static void ReverseInPlace(RepeatedField<string> ids)
    {
        var reversed = ids.Reverse().ToList();
        ids.Clear();
        ids.Add(reversed);
    }
}
