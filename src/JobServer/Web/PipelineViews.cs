using Google.Protobuf;
using JobServer.Protocol.Pipelines;

namespace JobServer.Web;

/// <summary>The shape of a pipeline. Payloads and environments stay out: they are large, and may hold secrets.</summary>
internal static class PipelineViews
{
    public static PipelineView Of(Pipeline pipeline)
    {
        var parts = pipeline.Components ?? new();
        var children = parts.Transforms.Values.SelectMany(transform => transform.Subtransforms).ToHashSet();
        var roots = pipeline.RootTransformIds.Where(id => !children.Contains(id))
            .Concat(parts.Transforms.Keys.Where(id => pipeline.RootTransformIds.Count == 0 && !children.Contains(id)));

        var (transforms, seen) = (new List<TransformView>(), new HashSet<string>());
        var pending = new Stack<(string Id, string? Parent)>(roots.Reverse().Select(id => (id, (string?)null)));
        while (pending.TryPop(out var next))
        {
            if (!parts.Transforms.TryGetValue(next.Id, out var transform) || !seen.Add(next.Id))
            {
                continue;
            }

            // Python wraps the whole pipeline in a composite with no name of its own, which is no part of its children's names.
            var isWrapper = next.Parent is null && transform.Subtransforms.Count > 0 && (transform.UniqueName == "" || transform.UniqueName == next.Id)
                && !transform.Subtransforms.Any(child => pipeline.NameOf(child)?.StartsWith(transform.UniqueName + "/", StringComparison.Ordinal) == true);
            if (!isWrapper)
            {
                transforms.Add(View(next.Id, transform, next.Parent));
            }

            foreach (var child in transform.Subtransforms.Reverse())
            {
                pending.Push((child, isWrapper ? next.Parent : next.Id));
            }
        }

        return new(transforms, [.. parts.Pcollections.Select(each => new CollectionView(
            each.Key,
            each.Value.UniqueName,
            each.Value.IsBounded == IsBounded.Types.Enum.Unbounded,
            parts.WindowingStrategies.GetValueOrDefault(each.Value.WindowingStrategyId)?.WindowFn?.Urn))]);
    }

    /// <summary>The name of the leaf transform that makes each collection, by the collection's id.</summary>
    public static Dictionary<string, string> Producers(Pipeline pipeline)
    {
        var producers = new Dictionary<string, string>();
        foreach (var leaf in pipeline.Components?.Transforms.Values.Where(transform => transform.Subtransforms.Count == 0) ?? [])
        {
            foreach (var output in leaf.Outputs.Values.Except(leaf.Inputs.Values))
            {
                producers[output] = leaf.UniqueName;
            }
        }

        return producers;
    }

    private static TransformView View(string id, PTransform transform, string? parent)
    {
        var sideTags = SideTags(transform);
        var inputs = transform.Inputs.ToLookup(input => sideTags.Contains(input.Key), input => input.Value);
        return new(id, JobViews.OrNull(transform.UniqueName) ?? id, transform.Spec?.Urn ?? "", parent, [.. inputs[false].Distinct()], [.. inputs[true].Distinct()], [.. transform.Outputs.Values.Distinct()]);
    }

    private static ICollection<string> SideTags(PTransform transform)
    {
        try
        {
            return transform is { Spec.Urn: "beam:transform:pardo:v1", Inputs.Count: > 1 } ? ParDoPayload.Parser.ParseFrom(transform.Spec.Payload).SideInputs.Keys : [];
        }
        catch (InvalidProtocolBufferException)
        {
            return [];
        }
    }
}
