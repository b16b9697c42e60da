namespace JobServer.Planning.Graph;

/// <summary>A main input or an output of a transform, under the local name that the transform has for it.</summary>
/// <remarks>
/// The tags that the planner makes up are "i0", "i1" and so on. Go orders inputs and outputs by such tags, and the other SDKs take any.
/// https://github.com/apache/beam/blob/master/sdks/go/pkg/beam/core/runtime/exec/translate.go
/// </remarks>
internal sealed record TaggedPCollection(string Tag, PCollectionNode Collection)
{
    public const string FirstTag = "i0";

    /// <summary>The only input or output of a transform that the planner adds.</summary>
    public static TaggedPCollection Only(PCollectionNode collection) => new(FirstTag, collection);

    public static TaggedPCollection AtIndex(PCollectionNode collection, int index) => new($"i{index}", collection);
}
