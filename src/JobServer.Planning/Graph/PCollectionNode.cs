namespace JobServer.Planning.Graph;

/// <summary>A PCollection of the planner's graph, with its coder and windowing strategy looked up.</summary>
internal sealed class PCollectionNode(string id, string name, ResolvedCoder coder, ResolvedWindowing windowing, bool isUnbounded)
{
    public string Id { get; } = id;

    public string Name { get; } = name;

    public ResolvedCoder Coder { get; } = coder;

    public ResolvedWindowing Windowing { get; } = windowing;

    public bool IsUnbounded { get; } = isUnbounded;

    public PTransformNode? Producer { get; set; }

    /// <summary>
    /// The transforms that read it, once for each time that they do. These are the nodes from before combiner lifting and splittable DoFn
    /// expansion, so a PCollection that the planner adds has none.
    /// </summary>
    public List<PTransformNode> Consumers { get; } = [];

    /// <summary>An environment whose SDK can run its coder. Beam's model does not say which, so the planner infers it.</summary>
    public SdkEnvironment? CoderEnvironment { get; set; }

    /// <summary>The environment in which its WindowFn can be asked to merge windows.</summary>
    public SdkEnvironment? WindowFnEnvironment => Windowing.Environment ?? CoderEnvironment;
}
