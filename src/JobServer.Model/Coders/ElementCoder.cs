using System.Buffers.Binary;
using System.Runtime.CompilerServices;
using JobServer.Protocol;

namespace JobServer.Model.Coders;

/// <summary>Finds the parts of windowed values: timestamp, windows, pane, and the value, whose key comes first if it is a KV.</summary>
public sealed class ElementCoder
{
    /// <summary>Where the first window starts, after the timestamp and the count of windows.</summary>
    public const int WindowOffset = 12;

    private readonly WireCoder _window;
    private readonly WireCoder _rest;

    public ElementCoder(ElementShape shape)
    {
        Window = new WindowCoder(shape.Window);
        Value = new WireCoder(shape.Value);
        _window = Window.Wire;
        var isKv = Value.Kind == CoderShape.Types.Kind.Kv;
        Key = isKv ? Value.Parts[0] : null;
        _rest = isKv ? Value.Parts[1] : Value;
    }

    public WindowCoder Window { get; }

    public WireCoder Value { get; }

    /// <summary>Null unless values are KVs.</summary>
    public WireCoder? Key { get; }

    /// <summary>Starts an element in one window. The value follows.</summary>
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
        var single = bytes.Length > WindowOffset && BinaryPrimitives.ReadInt32BigEndian(bytes[8..]) == 1;
        var pane = !single ? _window.SkipMany(bytes, 8) : Window.IsGlobal ? WindowOffset : _window.Skip(bytes, WindowOffset);
        var key = Pane.Skip(bytes, pane);
        var rest = Key is null ? key : Key.Skip(bytes, key);
        var end = _rest.Skip(bytes, rest);
        return end < 0 ? throw ByteReader.Truncated() : new Element(bytes[..end], single, pane, key, rest);
    }

    /// <summary>Writes a copy of the element for each of its windows.</summary>
    public void Explode(Element element, ByteBuffer output)
    {
        var reader = new ByteReader(element.Bytes[8..]);
        foreach (var window in _window.ReadMany(ref reader))
        {
            output.Write(element.Bytes[..8]);
            output.WriteInt32(1);
            output.Write(window);
            output.Write(reader.Rest);
        }
    }

    /// <summary>For <c>foreach</c> over elements laid end to end.</summary>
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
