namespace JobServer.Planning.Graph;

/// <summary>What a <see cref="PTransformNode"/> is. The runner implements every kind but the first.</summary>
internal enum NodeKind
{
    /// <summary>Any transform that an SDK harness runs.</summary>
    Sdk,
    Impulse,
    TestStream,
    GroupByKey,
    Flatten,

    /// <summary>A Reshuffle or a Redistribute.</summary>
    Reshuffle,

    /// <summary>A whole CombinePerKey, until combiner lifting replaces it.</summary>
    CombinePerKey,
}
