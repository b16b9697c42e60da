using JobServer.Planning.Graph;

namespace JobServer.Planning.Expansion;

/// <summary>The combine that is the only reader of a GroupByKey in a stream, so that the GroupByKey can store accumulators.</summary>
/// <param name="Merge">The transform that reads the groups. Its payload has the CombineFn.</param>
/// <param name="Replaced">
/// The transform that applied the CombineFn to the input values, if the combine was not lifted. It is no longer in the graph.
/// </param>
internal sealed record StreamingCombine(PTransformNode Merge, PTransformNode? Replaced = null)
{
    public ResolvedCoder AccumulatorCoder => Merge.PayloadCoders.Values.Single();
}
