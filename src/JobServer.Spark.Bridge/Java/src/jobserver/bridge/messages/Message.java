package jobserver.bridge.messages;

/**
 * The body of a frame, or a part of one. Each message also has a static {@code readFrom(PayloadReader)}, and a C# type of
 * the same name in JobServer.Spark.Bridge.Messages, unless only JVMs see it. IBridgeMessage.cs describes the encoding.
 */
public interface Message {
  /** The result of a command that returns nothing. */
  Message EMPTY = writer -> {};

  void writeTo(PayloadWriter writer);

  default byte[] toBytes() {
    PayloadWriter writer = new PayloadWriter();
    writeTo(writer);
    return writer.toBytes();
  }

  /** Joins a header and what follows it, without copying either. */
  default Message followedBy(Message next) {
    return writer -> {
      writeTo(writer);
      next.writeTo(writer);
    };
  }
}
