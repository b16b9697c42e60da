using System.Buffers.Binary;
using System.Security.Cryptography;
using System.Text;
using JobServer.Planning.Graph;

namespace JobServer.Planning.Writing;

/// <summary>
/// Digests the DoFns that hold a source's settings, for <see cref="LineageWriter"/>. One thread uses it, for one plan.
/// </summary>
/// <remarks>
/// Those DoFns run once, after an Impulse, and their output lives on in the source's restrictions: Python's Create, the DoFn in which
/// Java serializes an UnboundedSource, and the one that lists Kafka's partitions. A resumed job cannot take up a change to them, so it
/// warns of one. Only a short digest is kept, because settings include passwords.
/// </remarks>
internal sealed class SettingsDigests
{
    private const string PickledDoFn = "beam:dofn:pickled_python_info:v1";

    private readonly Dictionary<PTransformNode, ulong> _byNode = [];

    /// <summary>Digests all the DoFns upstream of a collection. Their names and their order do not count.</summary>
    /// <returns>0 if the collection is unbounded, as its DoFns then go on running.</returns>
    public ulong Upstream(PCollectionNode collection)
    {
        if (collection.IsUnbounded)
        {
            return 0;
        }

        // A bounded collection has a digest even if it comes straight from an Impulse.
        ulong sum = 1;
        var visited = new HashSet<PTransformNode>();
        var pending = new Stack<PCollectionNode>([collection]);
        while (pending.TryPop(out var next))
        {
            if (next.Producer is not { } producer || !visited.Add(producer))
            {
                continue;
            }

            sum = unchecked(sum + Of(producer));
            foreach (var input in producer.MainAndSideInputs)
            {
                pending.Push(input);
            }
        }

        return sum;
    }

    /// <returns>0 for a transform that is not a DoFn. A splittable DoFn counts in only one of its parts.</returns>
    public ulong Of(PTransformNode node)
    {
        if (node.Spec.Urn is not (Urns.ParDo or Urns.ProcessSizedRestrictions) || node.ParDo?.DoFn is not { } doFn)
        {
            return 0;
        }

        if (!_byNode.TryGetValue(node, out var digest))
        {
            var values = doFn.Urn == PickledDoFn ? PickleValues.Read(doFn.Payload.Span) : null;
            var content = values is null ? doFn.Payload.Span : Encoding.Latin1.GetBytes(string.Join('\n', values));
            digest = BinaryPrimitives.ReadUInt64BigEndian(SHA256.HashData(content));
            _byNode[node] = digest;
        }

        return digest;
    }
}
