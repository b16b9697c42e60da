using Google.Protobuf;
using JobServer.Protocol.Pipelines;

namespace JobServer.Web;

/// <summary>Makes the API's view of a pipeline's graph. Payloads and environments stay out: they are large, and may hold secrets.</summary>
internal static class PipelineViews
{
    private const string ParDoUrn = "beam:transform:pardo:v1";

    public static PipelineView Of(Pipeline pipeline)
    {
        var components = pipeline.Components ?? new Components();
        var collections = components.Pcollections.Select(entry => ViewOfCollection(entry.Key, entry.Value, components));
        return new PipelineView(ListTransforms(pipeline, components), [.. collections]);
    }

    /// <summary>The name of the leaf transform that makes each collection, by the collection's id.</summary>
    public static Dictionary<string, string> Producers(Pipeline pipeline)
    {
        var producers = new Dictionary<string, string>();
        var transforms = pipeline.Components?.Transforms ?? [];
        foreach (var leaf in transforms.Values.Where(transform => transform.Subtransforms.Count == 0))
        {
            // An empty composite passes its input on as its output, and makes nothing.
            foreach (var output in leaf.Outputs.Values.Except(leaf.Inputs.Values))
            {
                producers[output] = leaf.UniqueName;
            }
        }

        return producers;
    }

    /// <summary>Walks the transforms depth first, each before its parts. It uses a stack of its own, as nesting may be deep.</summary>
    private static List<TransformView> ListTransforms(Pipeline pipeline, Components components)
    {
        var views = new List<TransformView>();
        var visited = new HashSet<string>();
        var pending = new Stack<(string Id, string? Parent)>();
        PushInOrder(RootIds(pipeline, components), parent: null);
        while (pending.TryPop(out var next))
        {
            if (!components.Transforms.TryGetValue(next.Id, out var transform) || !visited.Add(next.Id))
            {
                continue;
            }

            if (next.Parent is null && IsRootWrapper(next.Id, transform, pipeline))
            {
                PushInOrder(transform.Subtransforms, parent: null);
            }
            else
            {
                views.Add(ViewOfTransform(next.Id, transform, next.Parent));
                PushInOrder(transform.Subtransforms, parent: next.Id);
            }
        }

        return views;

        void PushInOrder(IEnumerable<string> ids, string? parent)
        {
            foreach (var id in ids.Reverse())
            {
                pending.Push((id, parent));
            }
        }
    }

    /// <summary>The transforms that are part of no other. The pipeline's own list of roots may be empty, or name parts too.</summary>
    private static IEnumerable<string> RootIds(Pipeline pipeline, Components components)
    {
        var parts = components.Transforms.Values.SelectMany(transform => transform.Subtransforms).ToHashSet();
        var candidates = pipeline.RootTransformIds.Count > 0 ? pipeline.RootTransformIds : components.Transforms.Keys;
        return candidates.Where(id => !parts.Contains(id));
    }

    /// <summary>Python wraps the whole pipeline in a composite with no name of its own, which is no part of its children's names.</summary>
    private static bool IsRootWrapper(string id, PTransform transform, Pipeline pipeline)
    {
        var hasOwnName = transform.UniqueName != "" && transform.UniqueName != id;
        if (hasOwnName || transform.Subtransforms.Count == 0)
        {
            return false;
        }

        var prefix = transform.UniqueName + "/";
        var childNames = transform.Subtransforms.Select(child => pipeline.NameOf(child) ?? "");
        return !childNames.Any(name => name.StartsWith(prefix, StringComparison.Ordinal));
    }

    private static CollectionView ViewOfCollection(string id, PCollection collection, Components components) => new(
        Id: id,
        Name: collection.UniqueName,
        Unbounded: collection.IsBounded == IsBounded.Types.Enum.Unbounded,
        WindowFn: components.WindowingStrategies.GetValueOrDefault(collection.WindowingStrategyId)?.WindowFn?.Urn);

    private static TransformView ViewOfTransform(string id, PTransform transform, string? parent)
    {
        var sideInputTags = SideInputTags(transform);
        var mainInputs = transform.Inputs.Where(input => !sideInputTags.Contains(input.Key)).Select(input => input.Value);
        var sideInputs = transform.Inputs.Where(input => sideInputTags.Contains(input.Key)).Select(input => input.Value);
        return new TransformView(
            Id: id,
            Name: JobViews.NullIfEmpty(transform.UniqueName) ?? id,
            Urn: transform.Spec?.Urn ?? "",
            Parent: parent,
            Inputs: [.. mainInputs.Distinct()],
            SideInputs: [.. sideInputs.Distinct()],
            Outputs: [.. transform.Outputs.Values.Distinct()]);
    }

    private static ICollection<string> SideInputTags(PTransform transform)
    {
        // A ParDo with one input has no side input, and its payload may be large.
        if (transform.Spec?.Urn != ParDoUrn || transform.Inputs.Count <= 1)
        {
            return [];
        }

        try
        {
            return ParDoPayload.Parser.ParseFrom(transform.Spec.Payload).SideInputs.Keys;
        }
        catch (InvalidProtocolBufferException)
        {
            // The graph is still worth showing, with every input drawn as a main one.
            return [];
        }
    }
}
