namespace JobServer.Spark.Bridge.Messages;

/// <summary>The body of a frame that the Java bridge reads or writes, or a part of such a body.</summary>
/// <remarks>
/// <para>
/// These are not protobuf messages, because protobuf-java would clash with the version that Spark has. Whatever the JVM need
/// not understand is protobuf (bridge.proto), and is a field of plain bytes here. Each message has a Java class of the same
/// name in jobserver.bridge.messages, and a sample in golden-bytes.txt against which the tests check both.
/// </para>
/// <para>
/// A message is its fields in order, with no tags. Numbers are big-endian, and a flag is a 32-bit 0 or 1. Bytes and UTF-8 text
/// start with a 32-bit length, and a list with a 32-bit count. Some messages end in a field that has no length or count, and
/// runs to the end of the frame.
/// </para>
/// </remarks>
public interface IBridgeMessage
{
    void WriteTo(PayloadWriter writer);
}

/// <summary>A message that can also be read. Its fields of bytes are slices of the frame, and not copies.</summary>
public interface IBridgeMessage<TSelf> : IBridgeMessage
    where TSelf : IBridgeMessage<TSelf>
{
    static abstract TSelf ReadFrom(PayloadReader reader);
}

/// <summary>A message that the coordinator sends to the driver.</summary>
public interface IDriverCommand : IBridgeMessage
{
    DriverCommandKind Kind { get; }
}
