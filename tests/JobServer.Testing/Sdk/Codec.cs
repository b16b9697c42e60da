using Google.Protobuf;
using JobServer.Model;

namespace JobServer.Testing.Sdk;

/// <summary>A Beam coder for boxed values of <see cref="Type"/>. As in Python and Java, a value that is not nested may omit its length.</summary>
public sealed class Codec(string urn, Type type, Codec.Writer write, Codec.Reader read, params Codec[] parts)
{
    public delegate void Writer(ByteBuffer output, object value, bool nested);

    public delegate object Reader(ref ByteReader input, bool nested);

    public string Urn => urn;

    public Type Type => type;

    public IReadOnlyList<Codec> Parts => parts;

    public ByteString Payload { get; init; } = ByteString.Empty;

    public void Write(ByteBuffer output, object value, bool nested = true) => write(output, value, nested);

    public object Read(ref ByteReader input, bool nested = true) => read(ref input, nested);

    public ByteString Encode(object value, bool nested = true)
    {
        using var output = new ByteBuffer();
        write(output, value, nested);
        return ByteString.CopyFrom(output.Span);
    }

    /// <summary>Decodes values laid end to end.</summary>
    public List<object> DecodeAll(ByteString bytes)
    {
        var values = new List<object>();
        for (var input = new ByteReader(bytes.Span); !input.AtEnd;)
        {
            values.Add(read(ref input, true));
        }

        return values;
    }
}

internal sealed record WindowedValue(object Value, long Timestamp, IReadOnlyList<TimeWindow> Windows, Pane Pane)
{
    public IEnumerable<WindowedValue> Explode() => Windows.Count == 1 ? [this] : Windows.Select(window => this with { Windows = [window] });
}

internal sealed record TimerValue(object Key, string Tag, TimeWindow Window, bool Cleared, long FireTime = 0, long Hold = 0, Pane Pane = default);
