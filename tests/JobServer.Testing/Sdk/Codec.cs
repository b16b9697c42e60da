using Google.Protobuf;
using JobServer.Model;

namespace JobServer.Testing.Sdk;

/// <summary>
/// The scripted SDK's implementation of a Beam coder, for boxed values of <see cref="Type"/>. <see cref="Codecs"/> makes them.
/// As in Python and Java, a value that is not nested runs to the end of its bytes, and so may leave out its length.
/// </summary>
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
        var input = new ByteReader(bytes.Span);
        while (!input.AtEnd)
        {
            values.Add(Read(ref input));
        }

        return values;
    }
}
