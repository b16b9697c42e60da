using System.Diagnostics.CodeAnalysis;
using Google.Protobuf;
using JobServer.Protocol.Pipelines;

namespace JobServer.Planning.Graph;

/// <summary>Checks the pipeline's coders, and derives from them the wire coders in which elements cross a fusion break.</summary>
/// <remarks>
/// The runner must find where each element and each key ends, but can read only standard coders. A wire coder therefore has a length
/// prefix around every other part. The wire coder of <c>kv(pickle, iterable(varint))</c> is
/// <c>kv(length_prefix(pickle), iterable(varint))</c>.
/// </remarks>
internal sealed class CoderTable(Dictionary<string, Coder> declared, UniqueIds ids, PlannerLimits limits, ProblemCollector problems)
{
    /// <summary>Protobuf parsers stop at 100 levels of nesting, so a plan could not carry a much deeper shape.</summary>
    private const int MaxShapeDepth = 64;

    /// <summary>No setting allows a deeper coder, because coders are walked recursively, here and in every SDK.</summary>
    private const int MaxConfigurableDepth = 500;

    private readonly int _maxDepth = Math.Min(limits.MaxCoderDepth, MaxConfigurableDepth);
    private readonly Dictionary<string, ResolvedCoder> _resolved = [];
    private readonly HashSet<string> _refusedIds = [];
    private readonly Dictionary<CoderIdentity, ResolvedCoder> _canonicalCoders = [];
    private readonly Dictionary<ResolvedCoder, ResolvedCoder> _wireCoders = [];

    /// <summary>The coders that are being resolved, from the outermost one down to the current component.</summary>
    private readonly HashSet<string> _ancestorIds = [];

    /// <summary>Looks up one of the pipeline's coders.</summary>
    /// <returns><see cref="ResolvedCoder.Invalid"/> if it is not sound. The first transform that asks for it gets the problem.</returns>
    public ResolvedCoder Get(string id, string transformName)
    {
        if (_refusedIds.Contains(id))
        {
            return ResolvedCoder.Invalid;
        }

        _ancestorIds.Clear();
        if (TryResolve(id, out var coder, out var fault))
        {
            return coder;
        }

        _refusedIds.Add(id);
        var reason = declared.ContainsKey(id) ? fault : "is not in the pipeline.";
        problems.Add(transformName, $"its coder {Names.Quote(id)} {reason}");
        return ResolvedCoder.Invalid;
    }

    /// <summary>Returns the standard coder with these components, and makes it if there is none yet.</summary>
    public ResolvedCoder Standard(string urn, params ResolvedCoder[] components)
    {
        var identity = CoderIdentity.Of(urn, ByteString.Empty, components);
        if (_canonicalCoders.TryGetValue(identity, out var existing))
        {
            return existing;
        }

        var proto = new Coder
        {
            Spec = new FunctionSpec { Urn = urn },
            ComponentCoderIds = { components.Select(component => component.Id) },
        };
        var coder = new ResolvedCoder(ids.Create("runner-coder"), proto, components, canonical: null);
        _canonicalCoders[identity] = coder;
        return coder;
    }

    public ResolvedCoder Kv(ResolvedCoder key, ResolvedCoder value) => Standard(Urns.Coders.Kv, key, value);

    public ResolvedCoder Iterable(ResolvedCoder element) => Standard(Urns.Coders.Iterable, element);

    /// <summary>Wraps a coder in a length prefix, unless it already is one.</summary>
    public ResolvedCoder LengthPrefixed(ResolvedCoder coder) =>
        coder.Urn == Urns.Coders.LengthPrefix ? coder.Canonical : Standard(Urns.Coders.LengthPrefix, coder);

    /// <summary>The wire coder for a coder's values. Two coders with the same wire encoding give the same object.</summary>
    public ResolvedCoder WireCoderOf(ResolvedCoder coder)
    {
        if (!_wireCoders.TryGetValue(coder, out var wireCoder))
        {
            wireCoder = DeriveWireCoder(coder);
            _wireCoders[coder] = wireCoder;
        }

        return wireCoder;
    }

    /// <summary>Whether the runner can read what a coder writes, with no length prefix added.</summary>
    public bool IsWireCoder(ResolvedCoder coder) => WireCoderOf(coder) == coder.Canonical;

    /// <summary>
    /// The wire coder for windows, from which the runner can also tell when a window ends. Beam's custom window coder provides that for
    /// any type of window, by writing the maximum timestamp first.
    /// </summary>
    public ResolvedCoder WireWindowCoderOf(ResolvedCoder coder) => coder.Urn switch
    {
        Urns.Coders.GlobalWindow or Urns.Coders.IntervalWindow or Urns.Coders.CustomWindow => WireCoderOf(coder),
        _ => Standard(Urns.Coders.CustomWindow, LengthPrefixed(coder)),
    };

    private ResolvedCoder DeriveWireCoder(ResolvedCoder coder)
    {
        if (coder.Urn == Urns.Coders.LengthPrefix || !ResolvedCoder.ReadableByRunner.ContainsKey(coder.Urn))
        {
            return LengthPrefixed(coder);
        }

        // A harness must write an iterable whole, because its state tokens would mean nothing to the stage that reads it.
        var urn = coder.Urn == Urns.Coders.StateBackedIterable ? Urns.Coders.Iterable : coder.Urn;

        var components = new ResolvedCoder[coder.Components.Length];
        for (var i = 0; i < components.Length; i++)
        {
            var component = coder.Components[i];
            components[i] = component.Depth > MaxShapeDepth ? LengthPrefixed(component) : WireCoderOf(component);
        }

        return Standard(urn, components);
    }

    /// <param name="fault">The end of a sentence that starts with the name of the outermost coder.</param>
    private bool TryResolve(string id, [NotNullWhen(true)] out ResolvedCoder? coder, out string? fault)
    {
        fault = null;
        if (_resolved.TryGetValue(id, out coder))
        {
            return true;
        }

        fault = FindDeclarationFault(id);
        if (fault is not null)
        {
            return false;
        }

        var proto = declared[id];
        var components = new ResolvedCoder[proto.ComponentCoderIds.Count];
        _ancestorIds.Add(id);
        for (var i = 0; i < components.Length; i++)
        {
            if (!TryResolve(proto.ComponentCoderIds[i], out var component, out fault))
            {
                return false;
            }

            components[i] = component;
        }

        _ancestorIds.Remove(id);

        // Components that were resolved earlier were not descended into, so only here are the whole depth and size known.
        var identity = CoderIdentity.Of(proto.Spec.Urn, proto.Spec.Payload, components);
        var candidate = new ResolvedCoder(id, proto, components, _canonicalCoders.GetValueOrDefault(identity));
        fault = FindLimitFault(candidate.Depth, candidate.Size);
        if (fault is not null)
        {
            return false;
        }

        _canonicalCoders.TryAdd(identity, candidate);
        _resolved[id] = candidate;
        coder = candidate;
        return true;
    }

    /// <summary>The checks that come before a coder's components are resolved. They also bound the recursion.</summary>
    private string? FindDeclarationFault(string id)
    {
        if (!declared.TryGetValue(id, out var proto))
        {
            return $"has the component {Names.Quote(id)}, which is not in the pipeline.";
        }

        if (_ancestorIds.Contains(id))
        {
            return $"has a cycle: {Names.Quote(id)} is a component of itself.";
        }

        if (proto.Spec is null)
        {
            return $"is incomplete: {Names.Quote(id)} has no spec.";
        }

        var count = proto.ComponentCoderIds.Count;
        if (ResolvedCoder.ReadableByRunner.TryGetValue(proto.Spec.Urn, out var standard) && standard.ComponentCount != count)
        {
            return $"is malformed: {proto.Spec.Urn} takes {standard.ComponentCount} components, and {Names.Quote(id)} has {count}.";
        }

        return FindLimitFault(depth: _ancestorIds.Count + 1, size: count);
    }

    private string? FindLimitFault(int depth, long size)
    {
        if (depth > _maxDepth)
        {
            return $"is nested more than {_maxDepth} deep. The server's --max-coder-depth sets that limit, up to {MaxConfigurableDepth}.";
        }

        if (size > limits.MaxCoderSize)
        {
            return $"has more than {limits.MaxCoderSize} components in all. Use a row, or a coder of your own, for so large a type.";
        }

        return null;
    }

    /// <summary>Equal for coders that differ only in their ids.</summary>
    private readonly record struct CoderIdentity(string Urn, ByteString Payload, string ComponentIds)
    {
        public static CoderIdentity Of(string urn, ByteString payload, ResolvedCoder[] components)
        {
            // An id may hold any character, so each is preceded by its length, and not followed by a separator.
            var componentIds = components.Select(component => $"{component.Canonical.Id.Length}:{component.Canonical.Id}");
            return new CoderIdentity(urn, payload, string.Concat(componentIds));
        }
    }
}
