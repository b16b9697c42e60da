using System.Buffers.Binary;
using System.Text;
using System.Text.Json;
using Google.Protobuf;
using JobServer.Model;

namespace JobServer.Testing.Sdk;

/// <summary>
/// The coders that a pipeline's collections use. A coder follows from a type: <c>long</c>, <c>string</c>, <c>byte[]</c>, <c>bool</c>,
/// <c>double</c>, pairs and <c>IEnumerable</c> get Beam's standard ones. Any other type gets a JSON coder that no runner knows, as a
/// pickle is in Python. The encodings are specified under StandardCoders in
/// https://github.com/apache/beam/blob/master/model/pipeline/src/main/proto/org/apache/beam/model/pipeline/v1/beam_runner_api.proto
/// </summary>
public static class Codecs
{
    internal const string OpaqueUrn = "scripted:coder:json:v1";

    internal static readonly JsonSerializerOptions Json = new() { IncludeFields = true };

    /// <summary>In place of an iterable's count: batches follow, each after a varint count, until a count of zero.</summary>
    private const int UnknownCount = -1;

    private static readonly Codec[] Scalars =
    [
        new(
            Urn("varint"),
            typeof(long),
            (output, value, _) => output.WriteVarint((long)value),
            (ref input, _) => input.ReadVarint()),
        new(
            Urn("bool"),
            typeof(bool),
            (output, value, _) => output.WriteByte((bool)value ? (byte)1 : (byte)0),
            (ref input, _) => input.ReadByte() == 1),
        new(
            Urn("double"),
            typeof(double),
            (output, value, _) => BinaryPrimitives.WriteDoubleBigEndian(output.Extend(sizeof(double)), (double)value),
            (ref input, _) => BinaryPrimitives.ReadDoubleBigEndian(input.Read(sizeof(double)))),
        new(
            Urn("bytes"),
            typeof(byte[]),
            (output, value, nested) => WriteBytes(output, (byte[])value, nested),
            (ref input, nested) => ReadBytes(ref input, nested).ToArray()),
        new(
            Urn("string_utf8"),
            typeof(string),
            (output, value, nested) => WriteBytes(output, Encoding.UTF8.GetBytes((string)value), nested),
            (ref input, nested) => Encoding.UTF8.GetString(ReadBytes(ref input, nested))),
    ];

    public static Codec GlobalWindow { get; } = new(
        Urn("global_window"),
        typeof(TimeWindow),
        (_, _, _) => { },
        (ref _, _) => TimeWindow.Global);

    public static Codec IntervalWindow { get; } = new(
        Urn("interval_window"),
        typeof(TimeWindow),
        (output, value, _) =>
        {
            var window = (TimeWindow)value;
            output.WriteTimestamp(window.End);
            output.WriteVarint(window.End - window.Start);
        },
        (ref input, _) =>
        {
            var end = input.ReadTimestamp();
            var length = input.ReadVarint();
            return new TimeWindow(end - length, end);
        });

    /// <summary>The standard coders that have no components.</summary>
    internal static IEnumerable<Codec> Leaves => [.. Scalars, GlobalWindow, IntervalWindow];

    public static Codec For<T>() => For(typeof(T));

    public static Codec For(Type type)
    {
        var definition = type.IsGenericType ? type.GetGenericTypeDefinition() : null;
        var arguments = type.GenericTypeArguments;
        if (definition == typeof(ValueTuple<,>))
        {
            return Kv(For(arguments[0]), For(arguments[1]));
        }

        if (definition == typeof(IEnumerable<>))
        {
            return Iterable(For(arguments[0]));
        }

        return Array.Find(Scalars, scalar => scalar.Type == type) ?? Opaque(type);
    }

    /// <summary>A coder that the runner does not know, and so has to give a length prefix.</summary>
    public static Codec Opaque(Type type)
    {
        return new Codec(OpaqueUrn, type, Write, Read) { Payload = ByteString.CopyFromUtf8(type.AssemblyQualifiedName) };

        void Write(ByteBuffer output, object value, bool nested) =>
            WriteBytes(output, JsonSerializer.SerializeToUtf8Bytes(value, type, Json), nested);

        object Read(ref ByteReader input, bool nested) => JsonSerializer.Deserialize(ReadBytes(ref input, nested), type, Json)!;
    }

    public static Codec Kv(Codec key, Codec value)
    {
        var pairType = typeof(ValueTuple<,>).MakeGenericType(key.Type, value.Type);
        return new Codec(Urn("kv"), pairType, Write, Read, key, value);

        void Write(ByteBuffer output, object pair, bool nested)
        {
            key.Write(output, pair.Key());
            value.Write(output, pair.Value(), nested);
        }

        object Read(ref ByteReader input, bool nested)
        {
            var decodedKey = key.Read(ref input);
            var decodedValue = value.Read(ref input, nested);
            return Boxed.Pair(pairType, decodedKey, decodedValue);
        }
    }

    /// <param name="fetch">Reads the pages behind a token, if the iterable may be state-backed.</param>
    public static Codec Iterable(Codec item, Func<ByteString, IEnumerable<ByteString>>? fetch = null)
    {
        var cast = Boxed.CastTo(item.Type);
        return new Codec(Urn("iterable"), typeof(IEnumerable<>).MakeGenericType(item.Type), Write, Read, item);

        void Write(ByteBuffer output, object iterable, bool nested)
        {
            var items = iterable.Items().ToList();
            output.WriteInt32(items.Count);
            foreach (var each in items)
            {
                item.Write(output, each);
            }
        }

        object Read(ref ByteReader input, bool nested) => cast(ReadIterable(ref input, item, fetch));
    }

    internal static string Urn(string name) => $"beam:coder:{name}:v1";

    /// <summary>A state-backed tail is fetched lazily, and again each time that the result is enumerated.</summary>
    private static IEnumerable<object> ReadIterable(ref ByteReader input, Codec item, Func<ByteString, IEnumerable<ByteString>>? fetch)
    {
        var items = new List<object>();
        long count = input.ReadInt32();
        var isInBatches = count == UnknownCount;
        if (isInBatches)
        {
            count = input.ReadVarint();
        }

        while (count > 0)
        {
            for (var i = 0; i < count; i++)
            {
                items.Add(item.Read(ref input));
            }

            count = isInBatches ? input.ReadVarint() : 0;
        }

        if (count == 0)
        {
            return items;
        }

        // A negative count says that a token follows.
        if (fetch is null)
        {
            throw new InvalidDataException("A plain iterable has a state-backed tail.");
        }

        var token = ByteString.CopyFrom(input.ReadLengthPrefixed());
        return items.Concat(fetch(token).SelectMany(item.DecodeAll));
    }

    private static void WriteBytes(ByteBuffer output, byte[] bytes, bool nested)
    {
        if (nested)
        {
            output.WriteVarint(bytes.Length);
        }

        output.Write(bytes);
    }

    private static ReadOnlySpan<byte> ReadBytes(scoped ref ByteReader input, bool nested) =>
        nested ? input.ReadLengthPrefixed() : input.Read(input.Rest.Length);
}
