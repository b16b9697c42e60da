using System.Buffers.Binary;
using System.Runtime.CompilerServices;
using JobServer.Protocol;

namespace JobServer.Model.Coders;

/// <summary>
/// Finds the parts of encoded windowed values, which is the form that elements have everywhere in the runner. Threads may share it.
/// <code>
/// timestamp (8) | count of windows (4) | windows | pane | key, if the value is a KV | value
/// </code>
/// The format is WINDOWED_VALUE in
/// https://github.com/apache/beam/blob/master/model/pipeline/src/main/proto/org/apache/beam/model/pipeline/v1/beam_runner_api.proto
/// </summary>
public sealed class ElementCoder
{
    /// <summary>Where the first window starts, after the timestamp and the count of windows.</summary>
    public const int WindowOffset = WindowCountOffset + sizeof(int);

    private const int WindowCountOffset = TimestampCoder.Size;

    private readonly WireCoder _window;
    private readonly WireCoder _afterKey;

    public ElementCoder(ElementShape shape)
    {
        Window = new WindowCoder(shape.Window);
        Value = new WireCoder(shape.Value);
        _window = Window.Wire;
        if (Value.Kind == CoderShape.Types.Kind.Kv)
        {
            Key = Value.Parts[0];
            _afterKey = Value.Parts[1];
        }
        else
        {
            _afterKey = Value;
        }
    }

    public WindowCoder Window { get; }

    /// <summary>The coder of the whole value, with its key if it is a KV.</summary>
    public WireCoder Value { get; }

    /// <summary>The coder of the key, or null if values are not KVs.</summary>
    public WireCoder? Key { get; }

    /// <summary>Starts an element in one window. The caller writes the value after it.</summary>
    public static void WriteHeader(ByteBuffer output, long timestamp, ReadOnlySpan<byte> window, Pane pane)
    {
        output.WriteTimestamp(timestamp);
        output.WriteInt32(1);
        output.Write(window);
        pane.Write(output);
    }

    /// <summary>Reads the element that <paramref name="bytes"/> starts with.</summary>
    /// <exception cref="InvalidDataException">They do not start with a whole one.</exception>
    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public Element Read(ReadOnlySpan<byte> bytes)
    {
        // Nearly every element is in one window, so that case avoids the general code for iterables.
        var inOneWindow = bytes.Length > WindowOffset && BinaryPrimitives.ReadInt32BigEndian(bytes[WindowCountOffset..]) == 1;
        int paneOffset;
        if (inOneWindow)
        {
            paneOffset = Window.IsGlobal ? WindowOffset : _window.Skip(bytes, WindowOffset);
        }
        else
        {
            paneOffset = _window.SkipIterable(bytes, WindowCountOffset);
        }

        // Each step passes WireCoder.Incomplete on, so one check at the end covers them all.
        var keyOffset = Pane.Skip(bytes, paneOffset);
        var valueOffset = Key is null ? keyOffset : Key.Skip(bytes, keyOffset);
        var end = _afterKey.Skip(bytes, valueOffset);
        if (end < 0)
        {
            throw ByteReader.Truncated();
        }

        return new Element(bytes[..end], inOneWindow, paneOffset, keyOffset, valueOffset);
    }

    /// <summary>Writes a copy of the element for each of its windows.</summary>
    public void Explode(Element element, ByteBuffer output)
    {
        var timestamp = element.Bytes[..WindowCountOffset];
        var reader = new ByteReader(element.Bytes[WindowCountOffset..]);
        var windows = _window.ReadIterable(ref reader);
        var paneAndValue = reader.Rest;
        foreach (var window in windows)
        {
            output.Write(timestamp);
            output.WriteInt32(1);
            output.Write(window);
            output.Write(paneAndValue);
        }
    }

    /// <summary>Lets <c>foreach</c> walk elements that lie end to end, without allocating.</summary>
    public Enumerator In(ReadOnlySpan<byte> elements) => new(this, elements);

    public ref struct Enumerator(ElementCoder coder, ReadOnlySpan<byte> elements)
    {
        private ReadOnlySpan<byte> _rest = elements;

        public Element Current { get; private set; }

        public readonly Enumerator GetEnumerator() => this;

        [MethodImpl(MethodImplOptions.AggressiveInlining)]
        public bool MoveNext()
        {
            if (_rest.IsEmpty)
            {
                return false;
            }

            Current = coder.Read(_rest);
            _rest = _rest[Current.Bytes.Length..];
            return true;
        }
    }
}
