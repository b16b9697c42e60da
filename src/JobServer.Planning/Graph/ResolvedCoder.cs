using System.Security.Cryptography;
using System.Text;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using ShapeKind = JobServer.Protocol.CoderShape.Types.Kind;

namespace JobServer.Planning.Graph;

/// <summary>A coder whose component ids have been looked up. <see cref="CoderTable"/> makes them.</summary>
internal sealed class ResolvedCoder
{
    /// <summary>
    /// The standard coders whose bytes the runner can read, and how many components each has. Beam specifies them as StandardCoders:
    /// https://github.com/apache/beam/blob/master/model/pipeline/src/main/proto/org/apache/beam/model/pipeline/v1/beam_runner_api.proto
    /// </summary>
    public static readonly Dictionary<string, (ShapeKind Kind, int ComponentCount)> ReadableByRunner = new()
    {
        [Urns.Coders.Bytes] = (ShapeKind.LengthPrefixed, 0),
        [Urns.Coders.String] = (ShapeKind.LengthPrefixed, 0),
        [Urns.Coders.LengthPrefix] = (ShapeKind.LengthPrefixed, 1),
        [Urns.Coders.Varint] = (ShapeKind.Varint, 0),
        [Urns.Coders.Bool] = (ShapeKind.Bool, 0),
        [Urns.Coders.Double] = (ShapeKind.Double, 0),
        [Urns.Coders.GlobalWindow] = (ShapeKind.GlobalWindow, 0),
        [Urns.Coders.IntervalWindow] = (ShapeKind.IntervalWindow, 0),
        [Urns.Coders.CustomWindow] = (ShapeKind.CustomWindow, 1),
        [Urns.Coders.Kv] = (ShapeKind.Kv, 2),
        [Urns.Coders.Iterable] = (ShapeKind.Iterable, 1),
        [Urns.Coders.StateBackedIterable] = (ShapeKind.StateBackedIterable, 1),
        [Urns.Coders.Nullable] = (ShapeKind.Nullable, 1),
        [Urns.Coders.ShardedKey] = (ShapeKind.ShardedKey, 1),
        [Urns.Coders.Timer] = (ShapeKind.Timer, 2),
        [Urns.Coders.WindowedValue] = (ShapeKind.WindowedValue, 2),
    };

    private const int SignatureBytes = 16;

    private CoderShape? _shape;
    private string? _signature;

    /// <param name="canonical">An earlier coder that differs from this one only in its ids, if there is one.</param>
    public ResolvedCoder(string id, Coder proto, ResolvedCoder[] components, ResolvedCoder? canonical)
    {
        Id = id;
        Proto = proto;
        Components = components;
        Canonical = canonical ?? this;
        Depth = 1 + components.Select(component => component.Depth).DefaultIfEmpty().Max();
        Size = 1 + components.Sum(component => component.Size);

        var isStandard = ReadableByRunner.ContainsKey(Urn) || Urn == Urns.Coders.Row;
        IsPortable = isStandard && components.All(component => component.IsPortable);
        IsEncodable = Urn != Urns.Coders.GoCoGbkList && components.All(component => component.IsEncodable);
    }

    /// <summary>Stands in for a coder that has been refused. Later checks pass over it, so that one fault is reported once.</summary>
    public static ResolvedCoder Invalid { get; } = new("", new Coder { Spec = new FunctionSpec() }, [], canonical: null);

    public string Id { get; }

    public Coder Proto { get; }

    public ResolvedCoder[] Components { get; }

    /// <summary>The same object for all coders that differ only in their ids, so that they can be compared by reference.</summary>
    public ResolvedCoder Canonical { get; }

    /// <summary>How deep it nests. A coder with no components has depth 1.</summary>
    public int Depth { get; }

    /// <summary>How many coders it is made of, counting itself, and counting a component each time that it is used.</summary>
    public long Size { get; }

    /// <summary>Whether it is made of standard coders alone, which are not tied to one SDK.</summary>
    public bool IsPortable { get; }

    /// <summary>
    /// False for the result of Go's CoGroupByKey, whose coder describes the type but cannot encode it.
    /// https://github.com/apache/beam/blob/master/sdks/go/pkg/beam/core/runtime/graphx/coder.go
    /// </summary>
    public bool IsEncodable { get; }

    public string Urn => Proto.Spec.Urn;

    public bool IsKv => Urn == Urns.Coders.Kv;

    /// <summary>The first component of a KV coder.</summary>
    public ResolvedCoder KeyCoder => Components[0];

    /// <summary>The second component of a KV coder.</summary>
    public ResolvedCoder ValueCoder => Components[1];

    /// <summary>The component of an iterable coder.</summary>
    public ResolvedCoder ElementCoder => Components[0];

    /// <summary>What a worker needs to find where a value ends. Only a wire coder has one: see <see cref="CoderTable"/>.</summary>
    public CoderShape Shape => _shape ??= CreateShape();

    /// <summary>
    /// A digest by which a checkpoint notices that a coder has changed. It covers the URNs alone, because payloads hold serialized code,
    /// which differs each time that a pipeline is built.
    /// </summary>
    public string Signature => _signature ??= ComputeSignature(Urn, Components);

    public static string ComputeSignature(string name, IEnumerable<ResolvedCoder> components)
    {
        var componentSignatures = string.Join(',', components.Select(component => component.Signature));
        var hash = SHA256.HashData(Encoding.UTF8.GetBytes($"{name}({componentSignatures})"));
        return Convert.ToHexStringLower(hash, 0, SignatureBytes);
    }

    private CoderShape CreateShape()
    {
        var shape = new CoderShape { Kind = ReadableByRunner[Urn].Kind };

        // The runner never looks inside a length prefix.
        if (Urn != Urns.Coders.LengthPrefix)
        {
            shape.Parts.Add(Components.Select(component => component.Shape));
        }

        return shape;
    }
}
