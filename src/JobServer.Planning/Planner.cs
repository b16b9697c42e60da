using JobServer.Planning.Fusion;
using JobServer.Planning.Graph;
using JobServer.Planning.Reading;
using JobServer.Planning.Writing;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;

namespace JobServer.Planning;

/// <summary>Turns a pipeline into stages and the channels between them.</summary>
public static class Planner
{
    private static readonly HashSet<string> Requirements =
    [
        "beam:requirement:pardo:stateful:v1",
        "beam:requirement:pardo:splittable_dofn:v1",
        "beam:requirement:pardo:finalization:v1",
        "beam:requirement:pardo:stable_input:v1",
        "beam:requirement:pardo:time_sorted_input:v1",
        "beam:requirement:pardo:on_window_expiration:v1",
    ];

    /// <summary>Leaves the pipeline as it is. The plan shares messages, with it and within itself, so clone a part before changing it.</summary>
    /// <param name="expandReshuffles">Run a Reshuffle as its SDK wrote it, which is slower, but keeps whatever an older SDK's did.</param>
    /// <exception cref="PipelineRefusedException">With every problem found.</exception>
    public static Plan Plan(Pipeline pipeline, PlannerLimits? limits = null, bool expandReshuffles = false)
    {
        var graph = new PipelineGraph(pipeline.Components ?? new Components(), limits ?? new PlannerLimits()) { ExpandsReshuffles = expandReshuffles };
        foreach (var requirement in pipeline.Requirements.Where(urn => !Requirements.Contains(urn)))
        {
            graph.Problems.AddForPipeline($"requires {Problems.Quote(requirement)}, which this runner does not know. Its SDK may be newer than the server.");
        }

        var nodes = new CompositeWalker(graph).Read(pipeline.RootTransformIds);
        nodes = Dataflow.Connect(graph, nodes);
        GraphChecks.Run(graph, nodes);
        graph.Problems.ThrowIfAny();

        var stages = new Fuser(graph).Fuse(Expansion.Expand(graph, nodes));
        graph.Problems.ThrowIfAny();
        return new PlanWriter(graph).Write(stages);
    }
}
