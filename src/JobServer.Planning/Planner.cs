using JobServer.Planning.Expansion;
using JobServer.Planning.Fusion;
using JobServer.Planning.Graph;
using JobServer.Planning.Reading;
using JobServer.Planning.Writing;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;

namespace JobServer.Planning;

/// <summary>
/// Turns a submitted pipeline into a plan: executable stages, and the channels that carry elements between them. The server calls it
/// once for each job. Each call has its own state, so any thread may make one.
/// </summary>
/// <remarks>
/// Planning has six phases:
/// <code>
/// 1. Read     CompositeWalker descends through the composite transforms, and NodeReader makes a node of each primitive.
/// 2. Link     GraphLinker joins the nodes through their PCollections, and sorts them so that producers come first.
/// 3. Check    GraphChecks looks for the faults that involve several nodes. A pipeline with any problem so far is refused.
/// 4. Expand   TransformExpander does combiner lifting and splittable DoFn expansion.
/// 5. Fuse     Fuser gathers the nodes into executable stages, with a fusion break wherever the runner must handle the elements.
/// 6. Write    PlanWriter makes the channels, and a ProcessBundleDescriptor for each stage that runs SDK code.
/// </code>
/// Phases 1 to 3 carry on after a problem, so that one refusal reports them all. Phases 4 to 6 can assume a sound graph.
/// <para>
/// The same pipeline must always give the same plan. A checkpoint refers to stages by their keys, and holds elements in the encodings
/// of the plan's channels, so a change to fusion, to generated names or to wire coders can keep a job from resuming.
/// </para>
/// </remarks>
public static class Planner
{
    private static readonly HashSet<string> SupportedRequirements =
    [
        "beam:requirement:pardo:stateful:v1",
        "beam:requirement:pardo:splittable_dofn:v1",
        "beam:requirement:pardo:finalization:v1",
        "beam:requirement:pardo:stable_input:v1",
        "beam:requirement:pardo:time_sorted_input:v1",
        "beam:requirement:pardo:on_window_expiration:v1",
    ];

    /// <summary>
    /// Plans the pipeline without modifying it. The plan shares protobuf messages with the pipeline, and among its own parts, so clone
    /// a part before changing it.
    /// </summary>
    /// <param name="expandReshuffles">
    /// Whether to run each Reshuffle as the subtransforms that its SDK wrote. That is slower, but keeps the behaviour of an older SDK.
    /// </param>
    /// <exception cref="PipelineRefusedException">The pipeline cannot run. The exception lists every problem that was found.</exception>
    public static Plan Plan(Pipeline pipeline, PlannerLimits? limits = null, bool expandReshuffles = false)
    {
        var graph = new PipelineGraph(pipeline.Components ?? new Components(), limits ?? new PlannerLimits());
        CheckRequirements(pipeline, graph.Problems);

        var primitives = new CompositeWalker(graph, expandReshuffles).Read(pipeline.RootTransformIds);
        var sorted = GraphLinker.LinkAndSort(graph, primitives);
        new GraphChecks(graph).Check(sorted);
        graph.Problems.ThrowIfAny();

        var expanded = TransformExpander.Expand(graph, sorted);
        var stages = new Fuser(graph).Fuse(expanded);

        // Only fusion can find that elements must change coders where there is no SDK to re-encode them.
        graph.Problems.ThrowIfAny();

        return new PlanWriter(graph).Write(stages);
    }

    private static void CheckRequirements(Pipeline pipeline, ProblemCollector problems)
    {
        foreach (var requirement in pipeline.Requirements)
        {
            if (!SupportedRequirements.Contains(requirement))
            {
                problems.AddForPipeline(
                    $"requires {Names.Quote(requirement)}, which this runner does not know. Its SDK may be newer than the server.");
            }
        }
    }
}
