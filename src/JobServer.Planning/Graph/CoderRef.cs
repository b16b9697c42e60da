using System.Security.Cryptography;
using System.Text;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using Kind = JobServer.Protocol.CoderShape.Types.Kind;

namespace JobServer.Planning.Graph;

/// <summary>A coder with its components looked up.</summary>
internal sealed class CoderRef
{
    /// <summary>The coders whose bytes the runner can read, and how many components each has.</summary>
    public static readonly Dictionary<string, (Kind Kind, int Parts)> Readable = new()
    {
        [Urns.Coders.Bytes] = (Kind.LengthPrefixed, 0),
        [Urns.Coders.String] = (Kind.LengthPrefixed, 0),
        [Urns.Coders.LengthPrefix] = (Kind.LengthPrefixed, 1),
        [Urns.Coders.Varint] = (Kind.Varint, 0),
        [Urns.Coders.Bool] = (Kind.Bool, 0),
        [Urns.Coders.Double] = (Kind.Double, 0),
        [Urns.Coders.GlobalWindow] = (Kind.GlobalWindow, 0),
        [Urns.Coders.IntervalWindow] = (Kind.IntervalWindow, 0),
        [Urns.Coders.CustomWindow] = (Kind.CustomWindow, 1),
        [Urns.Coders.Kv] = (Kind.Kv, 2),
        [Urns.Coders.Iterable] = (Kind.Iterable, 1),
        [Urns.Coders.StateBackedIterable] = (Kind.StateBackedIterable, 1),
        [Urns.Coders.Nullable] = (Kind.Nullable, 1),
        [Urns.Coders.ShardedKey] = (Kind.ShardedKey, 1),
        [Urns.Coders.Timer] = (Kind.Timer, 2),
        [Urns.Coders.WindowedValue] = (Kind.WindowedValue, 2),
    };

    private CoderShape? _shape;
    private string? _digest;

    public CoderRef(string id, Coder proto, CoderRef[] parts, CoderRef? canonical)
    {
        Id = id;
        Proto = proto;
        Parts = parts;
        Canonical = canonical ?? this;
        Depth = 1 + parts.Select(part => part.Depth).DefaultIfEmpty().Max();
        Size = 1 + parts.Sum(part => part.Size);
        IsPortable = (Readable.ContainsKey(Urn) || Urn == Urns.Coders.Row) && parts.All(part => part.IsPortable);
        IsEncodable = Urn != Urns.Coders.GoCoGbkList && parts.All(part => part.IsEncodable);
    }

    /// <summary>Stands in for a coder that has been refused, so that one fault is not reported as several.</summary>
    public static CoderRef Broken { get; } = new("", new Coder { Spec = new FunctionSpec() }, [], null);

    public string Id { get; }

    public Coder Proto { get; }

    public CoderRef[] Parts { get; }

    /// <summary>The same object for all coders that differ only in their ids.</summary>
    public CoderRef Canonical { get; }

    public int Depth { get; }

    public long Size { get; }

    /// <summary>Every SDK knows it.</summary>
    public bool IsPortable { get; }

    /// <summary>False for the result of Go's CoGBK, whose coder only describes it.</summary>
    public bool IsEncodable { get; }

    public string Urn => Proto.Spec.Urn;

    public bool IsKv => Urn == Urns.Coders.Kv;

    /// <summary>Only for a coder that <see cref="CoderTable"/> made fit for the wire.</summary>
    public CoderShape Shape => _shape ??= new CoderShape
    {
        Kind = Readable[Urn].Kind,
        Parts = { Urn == Urns.Coders.LengthPrefix ? [] : Parts.Select(part => part.Shape) },
    };

    /// <summary>Of the URNs alone: payloads hold serialized code, which differs each time a pipeline is built.</summary>
    public string Digest => _digest ??= Hash(Urn, Parts);

    public static string Hash(string name, IEnumerable<CoderRef> parts) =>
        Convert.ToHexStringLower(SHA256.HashData(Encoding.UTF8.GetBytes($"{name}({string.Join(',', parts.Select(part => part.Digest))})")), 0, 16);
}
