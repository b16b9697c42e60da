using Google.Protobuf;
using JobServer.Protocol.Pipelines;

namespace JobServer.Planning.Graph;

/// <summary>Checks the pipeline's coders, and derives those that the runner uses on the wire.</summary>
internal sealed class CoderTable(Dictionary<string, Coder> declared, IdSource ids, PlannerLimits limits, Problems problems)
{
    // Protobuf parsers stop at 100 levels, so a plan could not carry a much deeper shape.
    private const int MaxShape = 64;

    // Coders are walked recursively, here and in every SDK.
    private const int MaxCoder = 500;

    private readonly Dictionary<string, CoderRef> _resolved = [];
    private readonly HashSet<string> _refused = [];
    private readonly HashSet<string> _path = [];
    private readonly Dictionary<(string Urn, ByteString Payload, string Parts), CoderRef> _canonical = [];
    private readonly Dictionary<CoderRef, CoderRef> _wire = [];
    private string _fault = "";

    private int MaxDepth => Math.Min(limits.MaxCoderDepth, MaxCoder);

    /// <returns><see cref="CoderRef.Broken"/>, with a problem recorded the first time, if the coder is not sound.</returns>
    public CoderRef Get(string id, string transformName)
    {
        if (_refused.Contains(id))
        {
            return CoderRef.Broken;
        }

        _path.Clear();
        if (Resolve(id) is { } coder)
        {
            return coder;
        }

        _refused.Add(id);
        problems.Add(transformName, declared.ContainsKey(id) ? $"its coder {Problems.Quote(id)} {_fault}" : $"its coder {Problems.Quote(id)} is not in the pipeline.");
        return CoderRef.Broken;
    }

    public CoderRef Make(string urn, params CoderRef[] parts)
    {
        var key = Key(urn, ByteString.Empty, parts);
        if (!_canonical.TryGetValue(key, out var coder))
        {
            var proto = new Coder { Spec = new FunctionSpec { Urn = urn }, ComponentCoderIds = { parts.Select(part => part.Id) } };
            _canonical[key] = coder = new CoderRef(ids.Fresh("runner-coder"), proto, parts, null);
        }

        return coder;
    }

    public CoderRef Kv(CoderRef key, CoderRef value) => Make(Urns.Coders.Kv, key, value);

    public CoderRef Iterable(CoderRef element) => Make(Urns.Coders.Iterable, element);

    public CoderRef LengthPrefixed(CoderRef coder) => coder.Urn == Urns.Coders.LengthPrefix ? coder.Canonical : Make(Urns.Coders.LengthPrefix, coder);

    /// <summary>The coder with a length before each part that the runner cannot read. Equal encodings give the same object.</summary>
    public CoderRef Wire(CoderRef coder)
    {
        if (!_wire.TryGetValue(coder, out var wire))
        {
            _wire[coder] = wire = coder.Urn switch
            {
                Urns.Coders.LengthPrefix => coder.Canonical,

                // What a harness writes must be whole, as its state tokens would mean nothing to the reader.
                Urns.Coders.StateBackedIterable => Iterable(WirePart(coder.Parts[0])),
                _ when CoderRef.Readable.ContainsKey(coder.Urn) => Make(coder.Urn, [.. coder.Parts.Select(WirePart)]),
                _ => LengthPrefixed(coder),
            };
        }

        return wire;
    }

    /// <summary>A window coder from which the runner can tell when the window ends.</summary>
    public CoderRef WireWindow(CoderRef coder) => coder.Urn switch
    {
        Urns.Coders.GlobalWindow or Urns.Coders.IntervalWindow or Urns.Coders.CustomWindow => Wire(coder),
        _ => Make(Urns.Coders.CustomWindow, LengthPrefixed(coder)),
    };

    private static (string, ByteString, string) Key(string urn, ByteString payload, CoderRef[] parts) =>
        (urn, payload, string.Concat(parts.Select(part => $"{part.Canonical.Id.Length}:{part.Canonical.Id}")));

    private CoderRef WirePart(CoderRef part) => part.Depth > MaxShape ? LengthPrefixed(part) : Wire(part);

    private CoderRef? Resolve(string id)
    {
        if (_resolved.TryGetValue(id, out var known))
        {
            return known;
        }

        if (!declared.TryGetValue(id, out var proto))
        {
            return Fail($"has the component {Problems.Quote(id)}, which is not in the pipeline.");
        }

        if (!_path.Add(id))
        {
            return Fail($"has a cycle: {Problems.Quote(id)} is a component of itself.");
        }

        var count = proto.ComponentCoderIds.Count;
        if (proto.Spec is null)
        {
            return Fail($"is incomplete: {Problems.Quote(id)} has no spec.");
        }

        if (CoderRef.Readable.TryGetValue(proto.Spec.Urn, out var readable) && readable.Parts != count)
        {
            return Fail($"is malformed: {proto.Spec.Urn} takes {readable.Parts} components, and {Problems.Quote(id)} has {count}.");
        }

        if (!WithinLimits(_path.Count, count))
        {
            return null;
        }

        var parts = new CoderRef[count];
        for (var i = 0; i < count; i++)
        {
            if (Resolve(proto.ComponentCoderIds[i]) is not { } part)
            {
                return null;
            }

            parts[i] = part;
        }

        _path.Remove(id);
        var key = Key(proto.Spec.Urn, proto.Spec.Payload, parts);
        var coder = new CoderRef(id, proto, parts, _canonical.GetValueOrDefault(key));
        if (!WithinLimits(coder.Depth, coder.Size))
        {
            return null;
        }

        _canonical.TryAdd(key, coder);
        return _resolved[id] = coder;
    }

    private bool WithinLimits(int depth, long size)
    {
        if (depth > MaxDepth)
        {
            Fail($"is nested more than {MaxDepth} deep. The server's --max-coder-depth sets that limit, up to {MaxCoder}.");
        }
        else if (size > limits.MaxCoderSize)
        {
            Fail($"has more than {limits.MaxCoderSize} components in all. Use a row, or a coder of your own, for so large a type.");
        }

        return depth <= MaxDepth && size <= limits.MaxCoderSize;
    }

    private CoderRef? Fail(string fault)
    {
        _fault = fault;
        return null;
    }
}
