namespace JobServer.Planning.Tests.Support;

/// <summary>
/// Asserts what the harnesses of particular SDKs require of a plan. A damaged pipeline need not satisfy this, only one that the SDK could
/// have made.
/// </summary>
public static class SdkRequirementChecker
{
    /// <summary>Coders that Go lacks, a doubled length prefix, and a custom coder that has no length prefix.</summary>
    private const string CodersThatGoRejects = @"cogbklist|custom_window|param_windowed|lp\(lp|(?<!lp\()go_custom";

    public static void Check(Plan plan)
    {
        foreach (var stage in plan.Stages)
        {
            if (stage.BundleDescriptor is { } main)
            {
                Assert.Equal(VersionOf(plan, main).Contains("java", StringComparison.Ordinal), stage.BareWindowKeys);
            }

            foreach (var descriptor in stage.AllDescriptors())
            {
                // Java accepts a state-backed iterable only in the coder of a port.
                var collectionCoders = descriptor.ProcessBundle.Pcollections.Keys.Select(descriptor.CoderOf);
                Assert.All(collectionCoders, coder => Assert.DoesNotContain("state_backed", coder, StringComparison.Ordinal));

                if (VersionOf(plan, descriptor).Contains("_go_", StringComparison.Ordinal))
                {
                    CheckForGo(descriptor);
                }
            }
        }
    }

    private static string VersionOf(Plan plan, BundleDescriptor descriptor)
    {
        var capabilities = plan.Environments[descriptor.EnvironmentId].Capabilities;
        return capabilities.FirstOrDefault(urn => urn.Contains("sdk_base", StringComparison.Ordinal)) ?? "";
    }

    private static void CheckForGo(BundleDescriptor descriptor)
    {
        foreach (var portId in descriptor.SinkIds.Append(descriptor.SourceId))
        {
            Assert.DoesNotMatch(CodersThatGoRejects, descriptor.DescribeCoder(descriptor.PortCoderId(portId)));
        }

        var transforms = descriptor.ProcessBundle.Transforms.Values;
        foreach (var transform in transforms)
        {
            AssertNumberedFromZero(transform.Inputs.Keys);
            AssertNumberedFromZero(transform.Outputs.Keys);
        }

        // Go cannot encode a group that it streams from the source.
        if (descriptor.SourceCoder().Contains("state_backed", StringComparison.Ordinal))
        {
            var rootConsumers = transforms.Where(transform => transform.Inputs.Values.Contains(descriptor.RootId()));
            Assert.DoesNotContain(rootConsumers, consumer => consumer.Spec.Urn is PlanQueries.SinkUrn or "beam:transform:flatten:v1");
        }
    }

    private static void AssertNumberedFromZero(ICollection<string> tags) =>
        Assert.Equal(Enumerable.Range(0, tags.Count).Select(index => $"i{index}").Order(), tags.Order());
}
