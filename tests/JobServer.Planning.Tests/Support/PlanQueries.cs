using JobServer.Protocol.Fn;

namespace JobServer.Planning.Tests.Support;

/// <summary>Finds the parts of a plan that tests assert on. Coders come back in <see cref="CoderNotation"/>.</summary>
public static class PlanQueries
{
    public const string SourceUrn = "beam:runner:source:v1";
    public const string SinkUrn = "beam:runner:sink:v1";

    public static Stage StageRunning(this Plan plan, string transformName) =>
        Assert.Single(plan.Stages, stage => stage.TransformNames().Contains(transformName));

    public static Stage SingleStage(this Plan plan, StageKind kind) => Assert.Single(plan.Stages, stage => stage.Kind == kind);

    /// <summary>The stages that write a channel, once for each time that they do.</summary>
    public static List<Stage> WritersOf(this Plan plan, int channel)
    {
        var writers = new List<Stage>();
        foreach (var stage in plan.Stages)
        {
            var writes = stage.Outputs.SelectMany(output => output.Channels).Count(written => written == channel);
            writers.AddRange(Enumerable.Repeat(stage, writes));
        }

        return writers;
    }

    /// <summary>The names of the SDK transforms of all stages, in order.</summary>
    public static string[] TransformNames(this Plan plan) => [.. plan.Stages.SelectMany(stage => stage.TransformNames())];

    /// <summary>The names of the transforms between a stage's source and its sinks.</summary>
    public static string[] TransformNames(this Stage stage)
    {
        if (stage.BundleDescriptor is null)
        {
            return [];
        }

        var transforms = stage.BundleDescriptor.ProcessBundle.Transforms.Values;
        var sdkTransforms = transforms.Where(transform => transform.Spec.Urn is not (SourceUrn or SinkUrn));
        return [.. sdkTransforms.Select(transform => transform.UniqueName)];
    }

    /// <summary>A stage's main descriptor and its auxiliary ones.</summary>
    public static IEnumerable<BundleDescriptor> AllDescriptors(this Stage stage)
    {
        BundleDescriptor?[] descriptors =
        [
            stage.BundleDescriptor,
            stage.Grouping?.MergeWindows,
            stage.Grouping?.Combining?.MergeAccumulators,
            stage.Grouping?.Combining?.Precombine,
            stage.Splittable?.Truncate,
            .. stage.SideInputs.Select(use => use.MapWindows),
        ];
        return descriptors.OfType<BundleDescriptor>();
    }

    public static PTransform Transform(this BundleDescriptor descriptor, string name) =>
        Assert.Single(descriptor.ProcessBundle.Transforms.Values, transform => transform.UniqueName == name);

    public static ParDoPayload ParDo(this PTransform transform) => ParDoPayload.Parser.ParseFrom(transform.Spec.Payload);

    /// <summary>The id of the PCollection that the source produces.</summary>
    public static string RootId(this BundleDescriptor descriptor) =>
        descriptor.ProcessBundle.Transforms[descriptor.SourceId].Outputs.Values.Single();

    /// <summary>The id of the windowed value coder of a source or a sink.</summary>
    public static string PortCoderId(this BundleDescriptor descriptor, string portId) =>
        RemoteGrpcPort.Parser.ParseFrom(descriptor.ProcessBundle.Transforms[portId].Spec.Payload).CoderId;

    public static string SourceCoder(this BundleDescriptor descriptor) => descriptor.PortCoders(descriptor.SourceId).Value;

    public static string SourceWindowCoder(this BundleDescriptor descriptor) => descriptor.PortCoders(descriptor.SourceId).Window;

    /// <summary>The value coder of the descriptor's only sink.</summary>
    public static string SinkCoder(this BundleDescriptor descriptor) => descriptor.PortCoders(Assert.Single(descriptor.SinkIds)).Value;

    public static string CoderOf(this BundleDescriptor descriptor, string collectionId) =>
        descriptor.DescribeCoder(descriptor.ProcessBundle.Pcollections[collectionId].CoderId);

    public static string DescribeCoder(this BundleDescriptor descriptor, string coderId)
    {
        var coder = descriptor.ProcessBundle.Coders[coderId];
        return CoderNotation.Format(CoderNotation.NameOf(coder.Spec.Urn), [.. coder.ComponentCoderIds.Select(descriptor.DescribeCoder)]);
    }

    private static (string Value, string Window) PortCoders(this BundleDescriptor descriptor, string portId)
    {
        var componentIds = descriptor.ProcessBundle.Coders[descriptor.PortCoderId(portId)].ComponentCoderIds;
        return (descriptor.DescribeCoder(componentIds[0]), descriptor.DescribeCoder(componentIds[1]));
    }
}
