using System.Buffers.Binary;
using System.Collections;
using System.Collections.Concurrent;
using System.Reflection;
using System.Runtime.CompilerServices;
using System.Text;
using System.Text.Json;
using Google.Protobuf;
using JobServer.Model;
using JobServer.Protocol.Pipelines;

namespace JobServer.Testing.Sdk;

/// <summary>
/// Coders follow from types: <c>long</c>, <c>string</c>, <c>byte[]</c>, <c>bool</c>, <c>double</c>, pairs and <c>IEnumerable</c> get
/// Beam's standard ones, and anything else a JSON coder that no runner knows.
/// </summary>
public static class Codecs
{
    internal static readonly JsonSerializerOptions Json = new() { IncludeFields = true };

    private const string OpaqueUrn = "scripted:coder:json:v1";
    private static readonly ConcurrentDictionary<Type, ConstructorInvoker> PairMakers = new();
    private static readonly ConcurrentDictionary<Type, Func<IEnumerable, object>> Casts = new();

    private static readonly Codec[] Leaves =
    [
        new(Urn("varint"), typeof(long), (o, v, _) => o.WriteVarint((long)v), (ref i, _) => i.ReadVarint()),
        new(Urn("bool"), typeof(bool), (o, v, _) => o.WriteByte((bool)v ? (byte)1 : (byte)0), (ref i, _) => i.ReadByte() == 1),
        new(Urn("double"), typeof(double), (o, v, _) => BinaryPrimitives.WriteDoubleBigEndian(o.Extend(8), (double)v), (ref i, _) => BinaryPrimitives.ReadDoubleBigEndian(i.Read(8))),
        new(Urn("bytes"), typeof(byte[]), (o, v, nested) => Put(o, (byte[])v, nested), (ref i, nested) => Take(ref i, nested).ToArray()),
        new(Urn("string_utf8"), typeof(string), (o, v, nested) => Put(o, Encoding.UTF8.GetBytes((string)v), nested), (ref i, nested) => Encoding.UTF8.GetString(Take(ref i, nested))),
    ];

    public static Codec GlobalWindow { get; } = new(Urn("global_window"), typeof(TimeWindow), (_, _, _) => { }, (ref _, _) => TimeWindow.Global);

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
            return new TimeWindow(end - input.ReadVarint(), end);
        });

    public static Codec For<T>() => For(typeof(T));

    public static Codec For(Type type)
    {
        var generic = type.IsGenericType ? type.GetGenericTypeDefinition() : null;
        var parts = type.GenericTypeArguments;
        return generic == typeof(ValueTuple<,>) ? Kv(For(parts[0]), For(parts[1]))
            : generic == typeof(IEnumerable<>) ? Iterable(For(parts[0]))
            : Array.Find(Leaves, leaf => leaf.Type == type) ?? Opaque(type);
    }

    public static Codec Opaque(Type type) => new(
        OpaqueUrn,
        type,
        (output, value, nested) => Put(output, JsonSerializer.SerializeToUtf8Bytes(value, type, Json), nested),
        (ref input, nested) => JsonSerializer.Deserialize(Take(ref input, nested), type, Json)!)
    {
        Payload = ByteString.CopyFromUtf8(type.AssemblyQualifiedName),
    };

    public static Codec Kv(Codec key, Codec value)
    {
        var type = typeof(ValueTuple<,>).MakeGenericType(key.Type, value.Type);
        return new(
            Urn("kv"),
            type,
            (output, pair, nested) =>
            {
                key.Write(output, pair.Key());
                value.Write(output, pair.Value(), nested);
            },
            (ref input, nested) => Pair(type, key.Read(ref input), value.Read(ref input, nested)),
            key,
            value);
    }

    /// <param name="fetch">Reads the pages behind a token, if the iterable may be state-backed.</param>
    public static Codec Iterable(Codec item, Func<ByteString, IEnumerable<ByteString>>? fetch = null)
    {
        var cast = Casts.GetOrAdd(item.Type, type => typeof(Enumerable).GetMethod(nameof(Enumerable.Cast))!.MakeGenericMethod(type).CreateDelegate<Func<IEnumerable, object>>());
        return new(Urn("iterable"), typeof(IEnumerable<>).MakeGenericType(item.Type), Write, (ref input, _) => cast(Read(ref input)), item);

        void Write(ByteBuffer output, object value, bool nested)
        {
            var items = value.Items().ToList();
            output.WriteInt32(items.Count);
            items.ForEach(each => item.Write(output, each));
        }

        IEnumerable<object> Read(ref ByteReader input)
        {
            var items = new List<object>();
            long count = input.ReadInt32();
            var inBlocks = count == -1;
            do
            {
                count = inBlocks ? input.ReadVarint() : count;
                if (count < 0)
                {
                    var pages = fetch ?? throw new InvalidDataException("A plain iterable has a state-backed tail.");
                    return items.Concat(pages(ByteString.CopyFrom(input.ReadLengthPrefixed())).SelectMany(item.DecodeAll));
                }

                for (var i = 0; i < count; i++)
                {
                    items.Add(item.Read(ref input));
                }
            }
            while (inBlocks && count > 0);
            return items;
        }
    }

    internal static Codec Windowed(Codec value, Codec window)
    {
        var windows = Iterable(window);
        return new(
            Urn("windowed_value"),
            typeof(WindowedValue),
            (output, boxed, _) =>
            {
                var element = (WindowedValue)boxed;
                output.WriteTimestamp(element.Timestamp);
                windows.Write(output, element.Windows);
                element.Pane.Write(output);
                value.Write(output, element.Value);
            },
            (ref input, _) => new WindowedValue(
                Timestamp: input.ReadTimestamp(), Windows: [.. (IEnumerable<TimeWindow>)windows.Read(ref input)], Pane: Pane.Read(ref input), Value: value.Read(ref input)),
            value,
            window);
    }

    internal static Codec Timer(Codec key, Codec window)
    {
        var (text, windows) = (For<string>(), Iterable(window));
        return new(Urn("timer"), typeof(TimerValue), Write, Read, key, window);

        void Write(ByteBuffer output, object boxed, bool nested)
        {
            var timer = (TimerValue)boxed;
            key.Write(output, timer.Key);
            text.Write(output, timer.Tag);
            windows.Write(output, new[] { timer.Window });
            output.WriteByte(timer.Cleared ? (byte)1 : (byte)0);
            if (!timer.Cleared)
            {
                output.WriteTimestamp(timer.FireTime);
                output.WriteTimestamp(timer.Hold);
                timer.Pane.Write(output);
            }
        }

        object Read(ref ByteReader input, bool nested)
        {
            var timer = new TimerValue(key.Read(ref input), (string)text.Read(ref input), (TimeWindow)windows.Read(ref input).Items().Single(), input.ReadByte() == 1);
            return timer.Cleared ? timer : timer with { FireTime = input.ReadTimestamp(), Hold = input.ReadTimestamp(), Pane = Pane.Read(ref input) };
        }
    }

    /// <summary>Builds the coder that a descriptor names.</summary>
    internal static Codec Load(string id, IDictionary<string, Coder> coders, Func<ByteString, IEnumerable<ByteString>> fetch)
    {
        var coder = coders[id];
        var parts = coder.ComponentCoderIds.Select(part => Load(part, coders, fetch)).ToArray();
        return coder.Spec.Urn switch
        {
            OpaqueUrn => Opaque(Type.GetType(coder.Spec.Payload.ToStringUtf8(), throwOnError: true)!),
            "beam:coder:kv:v1" => Kv(parts[0], parts[1]),
            "beam:coder:iterable:v1" => Iterable(parts[0]),
            "beam:coder:state_backed_iterable:v1" => Iterable(parts[0], fetch),
            "beam:coder:windowed_value:v1" => Windowed(parts[0], parts[1]),
            "beam:coder:timer:v1" => Timer(parts[0], parts[1]),
            "beam:coder:length_prefix:v1" => LengthPrefixed(parts[0]),
            "beam:coder:custom_window:v1" => CustomWindow(parts[0]),
            var urn => Leaves.Append(GlobalWindow).Append(IntervalWindow).FirstOrDefault(leaf => leaf.Urn == urn)
                ?? throw new NotSupportedException($"The scripted SDK has no coder {urn}."),
        };
    }

    internal static Codec LengthPrefixed(Codec inner) => new(
        Urn("length_prefix"),
        inner.Type,
        (output, value, _) => output.WriteLengthPrefixed(inner.Encode(value, nested: false).Span),
        (ref input, _) =>
        {
            var content = new ByteReader(input.ReadLengthPrefixed());
            return inner.Read(ref content, nested: false);
        },
        inner);

    internal static object Pair(Type type, object key, object value) =>
        PairMakers.GetOrAdd(type, pair => ConstructorInvoker.Create(pair.GetConstructors()[0])).Invoke(key, value);

    internal static object Key(this object pair) => ((ITuple)pair)[0]!;

    internal static object Value(this object pair) => ((ITuple)pair)[1]!;

    internal static IEnumerable<object> Items(this object iterable) => ((IEnumerable)iterable).Cast<object>();

    private static Codec CustomWindow(Codec inner) => new(
        Urn("custom_window"),
        inner.Type,
        (output, window, _) =>
        {
            output.WriteTimestamp(((TimeWindow)window).End - 1);
            inner.Write(output, window);
        },
        (ref input, _) =>
        {
            input.ReadTimestamp();
            return inner.Read(ref input);
        },
        inner);

    private static string Urn(string name) => $"beam:coder:{name}:v1";

    private static void Put(ByteBuffer output, byte[] bytes, bool nested)
    {
        if (nested)
        {
            output.WriteVarint(bytes.Length);
        }

        output.Write(bytes);
    }

    private static ReadOnlySpan<byte> Take(scoped ref ByteReader input, bool nested) => nested ? input.ReadLengthPrefixed() : input.Read(input.Rest.Length);
}
