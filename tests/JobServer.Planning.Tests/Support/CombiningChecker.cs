namespace JobServer.Planning.Tests.Support;

/// <summary>Asserts for <see cref="PlanChecker"/> that the descriptors of a streaming combine fit its stage.</summary>
public static class CombiningChecker
{
    /// <returns>The shape of the pairs whose values the stage's groups hold. Unless it precombines, that is its channel's.</returns>
    public static ElementShape CheckAndGetGroupedPairs(Plan plan, Stage stage)
    {
        var input = plan.Channels[stage.InputChannel].Shape;
        if (stage.Grouping?.Combining is not { } combining)
        {
            return input;
        }

        var groups = ExpectedShapes.Unpaged(stage.InputShape).Value;
        var pairs = ExpectedShapes.Of(ShapeKind.Kv, groups.Parts[0], groups.Parts[1].Parts[0]);
        DescriptorChecker.CheckAuxiliary(plan, combining.MergeAccumulators, InNonceWindows(groups), InNonceWindows(pairs));
        if (combining.Precombine is null)
        {
            return input;
        }

        DescriptorChecker.CheckAuxiliary(plan, combining.Precombine, InNonceWindows(input.Value), InNonceWindows(pairs));
        if (combining.EmptyPanes is { } emptyPanes)
        {
            var forEmptyPanes = stage.Clone();
            forEmptyPanes.BundleDescriptor = emptyPanes;
            DescriptorChecker.CheckMain(plan, forEmptyPanes);
            Assert.NotEqual(stage.BundleDescriptor.ProcessBundle.Id, emptyPanes.ProcessBundle.Id);
        }

        return new ElementShape { Window = input.Window, Value = pairs };
    }

    private static ElementShape InNonceWindows(CoderShape value) =>
        new() { Window = ExpectedShapes.Of(ShapeKind.IntervalWindow), Value = value };
}
