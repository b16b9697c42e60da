using JobServer.Model.Plans;
using JobServer.Planning.Fusion;
using JobServer.Planning.Graph;
using JobServer.Protocol;
using StageKind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Planning.Writing;

/// <summary>
/// Records where each stage and side input stands among the user's transforms, for <see cref="PlanWriter"/>. That lets a changed
/// pipeline find its state however it is fused. One thread uses it, for one plan.
/// </summary>
/// <param name="isStream">Digests are costly, and only a stream has sources that outlive their settings.</param>
internal sealed class LineageWriter(bool isStream)
{
    /// <summary>A checkpoint lists each stage's neighbours, so there are few in each direction.</summary>
    private const int MaxNeighbours = 8;

    private const int MaxUnionsSearched = 64;

    private readonly SettingsDigests _digests = new();

    /// <summary>By name. A transform is a neighbour of many others.</summary>
    private readonly Dictionary<string, uint> _hashes = [];

    public PlanLineage Lineage { get; } = new();

    /// <summary>Call it for the stages in order.</summary>
    public void AddStage(StageDraft draft)
    {
        var lineage = new Lineage
        {
            Name = NameOf(draft.FirstNode),
            Neighbours = { NeighboursOf(draft.FirstNode) },
            Transforms = { draft.Nodes.Select(NameOf).Distinct() },
        };
        switch (draft.Kind)
        {
            case StageKind.Elements:
                lineage.Consumers.Add(draft.RootConsumers.Select(node => node.Name));
                lineage.Reshuffles.Add(ReshufflesBefore(draft.Root));
                break;
            case StageKind.Impulse when isStream:
                lineage.InputDigest = draft.RootConsumers.Aggregate(0UL, (sum, node) => unchecked(sum + _digests.Of(node)));
                break;
            case StageKind.Splittable when isStream:
                lineage.InputDigest = _digests.Upstream(draft.Root);
                lineage.SourceDigest = lineage.InputDigest == 0 ? 0 : _digests.Of(draft.FirstNode);
                break;
        }

        Lineage.Stages.Add(lineage);
    }

    public void AddSideInput(int channel, PTransformNode reader, int position)
    {
        if (!Lineage.Views.TryGetValue(channel, out var lineage))
        {
            var collection = reader.SideInputs[position].Collection;
            var producer = collection.Producer!;
            lineage = new Lineage
            {
                Producer = NameOf(producer),
                Neighbours = { Nearest(producer, ProducersOf).Prepend(producer).Select(HashOf).Distinct() },
                InputDigest = isStream ? _digests.Upstream(collection) : 0,
            };
            Lineage.Views[channel] = lineage;
        }

        // All three parts of a splittable DoFn read its side inputs, and the last stands for them.
        if (reader.Spec.Urn is not (Urns.PairWithRestriction or Urns.SplitAndSizeRestrictions))
        {
            lineage.Readers.Add(new ReadingDoFn { Name = NameOf(reader), Position = position, Neighbours = { NeighboursOf(reader) } });
        }
    }

    private static string NameOf(PTransformNode node) => node.Origin.Proto.UniqueName;

    private static IEnumerable<PTransformNode> ProducersOf(PTransformNode node) =>
        node.MainInputs.Select(input => input.Producer).OfType<PTransformNode>();

    private static IEnumerable<PTransformNode> ConsumersOf(PTransformNode node) =>
        node.Outputs.SelectMany(output => output.Collection.Consumers);

    private static IEnumerable<PTransformNode> InputsOfUnion(PTransformNode node) =>
        node.Kind is NodeKind.Flatten or NodeKind.Reshuffle ? ProducersOf(node) : [];

    private uint HashOf(PTransformNode node)
    {
        var name = NameOf(node);
        if (!_hashes.TryGetValue(name, out var hash))
        {
            hash = TransformNames.Hash(name);
            _hashes[name] = hash;
        }

        return hash;
    }

    private IEnumerable<uint> NeighboursOf(PTransformNode node)
    {
        // The collections inside a lifted combine list no consumers, so the search starts from the combine as it was submitted.
        var submitted = node;
        if (node.Kind == NodeKind.GroupByKey && node.Input.Producer is { } precombine && ReferenceEquals(precombine.Origin, node.Origin))
        {
            submitted = precombine.Input.Consumers.Find(consumer => ReferenceEquals(consumer.Origin, node.Origin)) ?? node;
        }

        // Two transforms of one chain have much the same names around them, so the side on which a name stands is recorded too.
        var before = Nearest(submitted, ProducersOf).Select(HashOf);
        var after = Nearest(submitted, ConsumersOf).Select(consumer => ~HashOf(consumer));
        return before.Concat(after).Distinct();
    }

    /// <summary>Searches breadth first in one direction.</summary>
    private static List<PTransformNode> Nearest(
        PTransformNode start,
        Func<PTransformNode, IEnumerable<PTransformNode>> next,
        int maxCount = MaxNeighbours)
    {
        // The list is also the search's queue.
        List<PTransformNode> found = [start];
        for (var index = 0; index < found.Count && found.Count <= maxCount; index++)
        {
            foreach (var node in next(found[index]))
            {
                if (found.Count > maxCount)
                {
                    break;
                }

                if (!found.Contains(node))
                {
                    found.Add(node);
                }
            }
        }

        return found[1..];
    }

    private static IEnumerable<string> ReshufflesBefore(PCollectionNode collection)
    {
        var producer = collection.Producer!;
        var upstream = Nearest(producer, InputsOfUnion, MaxUnionsSearched);
        return upstream.Prepend(producer).Where(node => node.Kind == NodeKind.Reshuffle).Select(node => node.Name);
    }
}
