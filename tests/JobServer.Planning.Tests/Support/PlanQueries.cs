using JobServer.Protocol.Fn;

namespace JobServer.Planning.Tests.Support;

/// <summary>Reads plans in the notation that <see cref="Sketch"/> builds graphs in.</summary>
public static class PlanQueries
{
    public const string SourceUrn = "beam:runner:source:v1";
    public const string SinkUrn = "beam:runner:sink:v1";

    public static Stage StageOf(this Plan plan, string transformName) =>
        Assert.Single(plan.Stages, stage => stage.Steps().Contains(transformName));

    public static Stage Only(this Plan plan, StageKind kind) => Assert.Single(plan.Stages, stage => stage.Kind == kind);

    /// <summary>The names of the transforms between the ports.</summary>
    public static string[] Steps(this Stage stage) =>
        [.. stage.BundleDescriptor?.ProcessBundle.Transforms.Values.Where(step => step.Spec.Urn is not (SourceUrn or SinkUrn)).Select(step => step.UniqueName) ?? []];

    public static PTransform Step(this BundleDescriptor program, string name) => Assert.Single(program.ProcessBundle.Transforms.Values, step => step.UniqueName == name);

    public static ParDoPayload ParDo(this PTransform transform) => ParDoPayload.Parser.ParseFrom(transform.Spec.Payload);

    public static string Root(this BundleDescriptor program) => program.ProcessBundle.Transforms[program.SourceId].Outputs.Values.Single();

    public static string PortCoderId(this BundleDescriptor program, string id) => RemoteGrpcPort.Parser.ParseFrom(program.ProcessBundle.Transforms[id].Spec.Payload).CoderId;

    public static string PortValue(this BundleDescriptor program, string id) => program.Describe(program.ProcessBundle.Coders[program.PortCoderId(id)].ComponentCoderIds[0]);

    public static string PortWindow(this BundleDescriptor program, string id) => program.Describe(program.ProcessBundle.Coders[program.PortCoderId(id)].ComponentCoderIds[1]);

    public static string Reads(this BundleDescriptor program) => program.PortValue(program.SourceId);

    public static string Writes(this BundleDescriptor program) => program.PortValue(Assert.Single(program.SinkIds));

    public static string CoderOf(this BundleDescriptor program, string collectionId) => program.Describe(program.ProcessBundle.Pcollections[collectionId].CoderId);

    public static string Describe(this BundleDescriptor program, string coderId)
    {
        var coder = program.ProcessBundle.Coders[coderId];
        var name = coder.Spec.Urn switch
        {
            "beam:coder:length_prefix:v1" => "lp",
            "beam:go:coder:custom:v1" => "go_custom",
            var urn => urn.Split(':') is [.., var kind, _] ? kind : urn,
        };
        return coder.ComponentCoderIds.Count == 0 ? name : $"{name}({string.Join(',', coder.ComponentCoderIds.Select(program.Describe))})";
    }

    /// <summary>The stages that write a channel, once for each time they do.</summary>
    public static Stage[] Writers(this Plan plan, int channel) =>
        [.. plan.Stages.SelectMany(stage => stage.Outputs.SelectMany(output => output.Channels).Where(id => id == channel).Select(_ => stage))];

    public static IEnumerable<BundleDescriptor> Programs(this Stage stage) =>
        new[] { stage.BundleDescriptor, stage.Grouping?.MergeWindows, stage.Splittable?.Truncate }.Concat(stage.SideInputs.Select(use => use.MapWindows)).OfType<BundleDescriptor>();
}
