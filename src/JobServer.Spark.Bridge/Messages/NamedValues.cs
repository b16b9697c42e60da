namespace JobServer.Spark.Bridge.Messages;

/// <summary>Metrics: all the names, and then a value for each name, as the bits of a double.</summary>
public sealed record NamedValues(IReadOnlyList<string> Names, IReadOnlyList<double> Values) : IBridgeMessage<NamedValues>
{
    public static NamedValues ReadFrom(PayloadReader reader)
    {
        var names = reader.ReadList(reader.ReadText);
        var values = new double[names.Count];
        for (var i = 0; i < values.Length; i++)
        {
            values[i] = BitConverter.Int64BitsToDouble(reader.ReadInt64());
        }

        return new NamedValues(names, values);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.WriteList(Names, writer.WriteText);
        foreach (var value in Values)
        {
            writer.WriteInt64(BitConverter.DoubleToInt64Bits(value));
        }
    }
}
