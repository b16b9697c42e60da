using CsCheck;
using JobServer.Protocol;
using JobServer.Testing;
using Kind = JobServer.Protocol.CoderShape.Types.Kind;

namespace JobServer.Model.Tests;

/// <summary>A value as an SDK would encode it.</summary>
internal sealed record Encoded(CoderShape Shape, byte[] Bytes)
{
    public override string ToString() => $"{Convert.ToHexString(Bytes)} of {Shape}";
}

/// <summary>
/// Generates coder shapes and encoded values of them. It builds the bytes from Beam's specification, and not with the code under test:
/// https://github.com/apache/beam/blob/master/model/pipeline/src/main/proto/org/apache/beam/model/pipeline/v1/beam_runner_api.proto
/// </summary>
internal static class Encodings
{
    /// <summary>Numbers of every magnitude, so that their varints have every length.</summary>
    public static readonly Gen<long> Numbers = Gen.Select(Gen.Long.Uniform, Gen.Int[0, 63], (bits, shift) => bits >> shift);

    public static readonly Gen<CoderShape> WindowShapes =
        Property.Pick(Of(Kind.GlobalWindow), Of(Kind.IntervalWindow), Of(Kind.CustomWindow, Of(Kind.LengthPrefixed)));

    public static readonly Gen<Pane> Panes =
        Gen.Select(Gen.Enum<PaneTiming>(), Gen.OneOf(Gen.Const(0), Gen.Int[0, 400]), Gen.Int[0, 400], Gen.Bool, MakePane);

    private static readonly Gen<byte[]> Nothing = Gen.Const<byte[]>([]);
    private static readonly Gen<byte[]> EightBytes = Gen.Byte.Array[8];
    private static readonly Gen<byte[]> Varints = Numbers.Select(Varint);
    private static readonly Gen<byte[]> EncodedPanes = Panes.Select(pane => Written(pane.Write));

    /// <summary>Most are short. A few have 130 bytes, so that their length takes two bytes.</summary>
    private static readonly Gen<byte[]> LengthPrefixed = Gen.Frequency<byte[]>((19, Gen.Byte.Array[0, 4]), (1, Gen.Byte.Array[130]))
        .Select(bytes => Written(output => output.WriteLengthPrefixed(bytes)));

    /// <param name="depth">How deeply coders may be nested.</param>
    public static Gen<Encoded> Values(int depth) =>
        Shapes(depth).SelectMany(shape => ValuesOf(shape).Select(bytes => new Encoded(shape, bytes)));

    public static Gen<byte[]> ValuesOf(CoderShape shape) => shape.Kind switch
    {
        Kind.LengthPrefixed => LengthPrefixed,
        Kind.Varint => Varints,
        Kind.Bool => Gen.Byte[0, 1].Array[1],
        Kind.Double => EightBytes,
        Kind.GlobalWindow => Nothing,
        Kind.IntervalWindow => Concat(EightBytes, Varints),
        Kind.CustomWindow => Concat(EightBytes, ValuesOf(shape.Parts[0])),
        Kind.Kv => Concat(ValuesOf(shape.Parts[0]), ValuesOf(shape.Parts[1])),
        Kind.Iterable => Iterables(shape.Parts[0], mayEndInToken: false),
        Kind.StateBackedIterable => Iterables(shape.Parts[0], mayEndInToken: true),
        Kind.Nullable => Gen.OneOf(Literal(0), Concat(Literal(1), ValuesOf(shape.Parts[0]))),
        Kind.ShardedKey => Concat(LengthPrefixed, ValuesOf(shape.Parts[0])),
        Kind.Timer => Timers(key: shape.Parts[0], window: shape.Parts[1]),
        _ => WindowedValues(value: shape.Parts[0], window: shape.Parts[1]),
    };

    private static Gen<CoderShape> Shapes(int depth)
    {
        var leaves = Property.Pick(Kind.Varint, Kind.LengthPrefixed, Kind.Bool, Kind.Double, Kind.GlobalWindow, Kind.IntervalWindow)
            .Select(kind => Of(kind));
        if (depth == 0)
        {
            return leaves;
        }

        var inner = Shapes(depth - 1);
        var wrappers = Property.Pick(Kind.CustomWindow, Kind.Iterable, Kind.StateBackedIterable, Kind.Nullable, Kind.ShardedKey);
        var windowedKinds = Property.Pick(Kind.Timer, Kind.WindowedValue);
        return Gen.Frequency<CoderShape>(
            (6, leaves),
            (5, Gen.Select(wrappers, inner, (kind, part) => Of(kind, part))),
            (1, Gen.Select(inner, inner, (key, value) => Of(Kind.Kv, key, value))),
            (2, Gen.Select(windowedKinds, inner, WindowShapes, (kind, value, window) => Of(kind, value, window))));
    }

    private static Gen<byte[]> Timers(CoderShape key, CoderShape window)
    {
        var tag = LengthPrefixed;
        var cleared = Literal(1);
        var setWithTimesAndPane = Concat(Literal(0), EightBytes, EightBytes, EncodedPanes);
        return Concat(ValuesOf(key), tag, Iterables(window, mayEndInToken: false), Gen.OneOf(cleared, setWithTimesAndPane));
    }

    private static Gen<byte[]> WindowedValues(CoderShape value, CoderShape window) =>
        Concat(EightBytes, Iterables(window, mayEndInToken: false), EncodedPanes, ValuesOf(value));

    /// <summary>An iterable has its count first, or has -1 there and comes in batches that each have a count.</summary>
    private static Gen<byte[]> Iterables(CoderShape shape, bool mayEndInToken)
    {
        var element = ValuesOf(shape);
        var counted = element.Array[0, 2].Select(values => Join([Written(output => output.WriteInt32(values.Length)), .. values]));

        var unknownCount = Literal(0xFF, 0xFF, 0xFF, 0xFF);
        var batch = element.Array[1, 2].Select(values => Join([Varint(values.Length), .. values]));
        var batches = batch.Array[0, 3].Select(Join);
        var token = Concat(Literal(Varint(-1)), LengthPrefixed);
        var end = mayEndInToken ? Gen.OneOf(Literal(0), token) : Literal(0);
        return Gen.OneOf(counted, Concat(unknownCount, batches, end));
    }

    /// <summary>Makes only panes that a trigger can give: the first has index 0, and an early one has no on-time index.</summary>
    private static Pane MakePane(PaneTiming timing, int index, int lateCount, bool isLast)
    {
        if (timing == PaneTiming.Unknown)
        {
            index = 0;
        }

        var onTimeIndex = timing switch
        {
            PaneTiming.Early => -1,
            PaneTiming.Late => lateCount % (index + 1),
            _ => 0,
        };
        return new Pane(index == 0, isLast, timing, index, onTimeIndex);
    }

    private static CoderShape Of(Kind kind, params CoderShape[] parts) => new() { Kind = kind, Parts = { parts } };

    private static Gen<byte[]> Literal(params byte[] bytes) => Gen.Const(bytes);

    private static Gen<byte[]> Concat(params Gen<byte[]>[] parts) =>
        parts.Aggregate((first, second) => Gen.Select(first, second, (start, end) => Join([start, end])));

    private static byte[] Join(byte[][] parts) => [.. parts.SelectMany(part => part)];

    private static byte[] Varint(long number) => Written(output => output.WriteVarint(number));

    private static byte[] Written(Action<ByteBuffer> write)
    {
        using var output = new ByteBuffer();
        write(output);
        return output.ToArray();
    }
}
