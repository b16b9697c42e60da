using Google.Protobuf;
using JobServer.Model;
using JobServer.Protocol.Pipelines;

namespace JobServer.Testing.Sdk;

/// <summary>An element with its timestamp, windows and pane, as it passes from transform to transform in a harness.</summary>
internal sealed record WindowedValue(object Value, long Timestamp, IReadOnlyList<TimeWindow> Windows, Pane Pane)
{
    /// <summary>A copy of the element for each of its windows.</summary>
    public IEnumerable<WindowedValue> Explode() =>
        Windows.Count == 1 ? [this] : Windows.Select(window => this with { Windows = [window] });
}

/// <summary>A timer that is set, cleared or fired. One that is cleared has no times and no pane.</summary>
internal sealed record TimerValue(
    object Key, string Tag, TimeWindow Window, bool Cleared, long FireTime = 0, long Hold = 0, Pane Pane = default);

/// <summary>Loads a descriptor's coders, including the standard ones that a runner adds around those of <see cref="Codecs"/>.</summary>
internal static class FnApiCodecs
{
    /// <summary>Builds the coder that has this id in a descriptor.</summary>
    /// <param name="fetch">Reads the pages behind the token of a state-backed iterable.</param>
    public static Codec Load(string id, IDictionary<string, Coder> coders, Func<ByteString, IEnumerable<ByteString>> fetch)
    {
        var coder = coders[id];
        var parts = coder.ComponentCoderIds.Select(part => Load(part, coders, fetch)).ToArray();
        return coder.Spec.Urn switch
        {
            Codecs.OpaqueUrn => Codecs.Opaque(Type.GetType(coder.Spec.Payload.ToStringUtf8(), throwOnError: true)!),
            "beam:coder:kv:v1" => Codecs.Kv(parts[0], parts[1]),
            "beam:coder:iterable:v1" => Codecs.Iterable(parts[0]),
            "beam:coder:state_backed_iterable:v1" => Codecs.Iterable(parts[0], fetch),
            "beam:coder:windowed_value:v1" => Windowed(parts[0], parts[1]),
            "beam:coder:timer:v1" => Timer(parts[0], parts[1]),
            "beam:coder:length_prefix:v1" => LengthPrefixed(parts[0]),
            "beam:coder:custom_window:v1" => CustomWindow(parts[0]),
            var urn => FindLeaf(urn),
        };
    }

    public static Codec Windowed(Codec value, Codec window)
    {
        var windowList = Codecs.Iterable(window);
        return new Codec(Codecs.Urn("windowed_value"), typeof(WindowedValue), Write, Read, value, window);

        void Write(ByteBuffer output, object boxed, bool nested)
        {
            var element = (WindowedValue)boxed;
            output.WriteTimestamp(element.Timestamp);
            windowList.Write(output, element.Windows);
            element.Pane.Write(output);
            value.Write(output, element.Value);
        }

        object Read(ref ByteReader input, bool nested)
        {
            var timestamp = input.ReadTimestamp();
            var windows = (IEnumerable<TimeWindow>)windowList.Read(ref input);
            var pane = Pane.Read(ref input);
            return new WindowedValue(value.Read(ref input), timestamp, [.. windows], pane);
        }
    }

    public static Codec Timer(Codec key, Codec window)
    {
        var text = Codecs.For<string>();
        var windowList = Codecs.Iterable(window);
        return new Codec(Codecs.Urn("timer"), typeof(TimerValue), Write, Read, key, window);

        void Write(ByteBuffer output, object boxed, bool nested)
        {
            var timer = (TimerValue)boxed;
            key.Write(output, timer.Key);
            text.Write(output, timer.Tag);
            windowList.Write(output, new[] { timer.Window });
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
            var timerKey = key.Read(ref input);
            var tag = (string)text.Read(ref input);
            var timerWindow = (TimeWindow)windowList.Read(ref input).Items().Single();
            var isCleared = input.ReadByte() == 1;
            if (isCleared)
            {
                return new TimerValue(timerKey, tag, timerWindow, Cleared: true);
            }

            var fireTime = input.ReadTimestamp();
            var hold = input.ReadTimestamp();
            return new TimerValue(timerKey, tag, timerWindow, Cleared: false, fireTime, hold, Pane.Read(ref input));
        }
    }

    public static Codec LengthPrefixed(Codec inner)
    {
        return new Codec(Codecs.Urn("length_prefix"), inner.Type, Write, Read, inner);

        void Write(ByteBuffer output, object value, bool nested) => output.WriteLengthPrefixed(inner.Encode(value, nested: false).Span);

        object Read(ref ByteReader input, bool nested)
        {
            var content = new ByteReader(input.ReadLengthPrefixed());
            return inner.Read(ref content, nested: false);
        }
    }

    /// <summary>Puts a window's max timestamp before it, for the runner, which cannot decode the window itself.</summary>
    private static Codec CustomWindow(Codec inner)
    {
        return new Codec(Codecs.Urn("custom_window"), inner.Type, Write, Read, inner);

        void Write(ByteBuffer output, object window, bool nested)
        {
            output.WriteTimestamp(((TimeWindow)window).End - 1);
            inner.Write(output, window);
        }

        object Read(ref ByteReader input, bool nested)
        {
            input.ReadTimestamp();
            return inner.Read(ref input);
        }
    }

    private static Codec FindLeaf(string urn)
    {
        var codec = Codecs.Leaves.FirstOrDefault(leaf => leaf.Urn == urn);
        if (codec is null)
        {
            throw new NotSupportedException($"The scripted SDK has no coder {urn}.");
        }

        return codec;
    }
}
