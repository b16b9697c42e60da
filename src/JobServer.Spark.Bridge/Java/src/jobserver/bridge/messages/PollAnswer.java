package jobserver.bridge.messages;

import java.util.List;

/** Answers a worker's poll with the messages that were waiting for it at the driver. */
public final class PollAnswer implements Message {
  /** Each is a CoordinatorMessage of bridge.proto. */
  public final List<byte[]> messages;

  public PollAnswer(List<byte[]> messages) {
    this.messages = messages;
  }

  public static PollAnswer readFrom(PayloadReader reader) {
    return new PollAnswer(reader.readToEnd(reader::readBytes));
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeToEnd(messages, writer::writeBytes);
  }
}
