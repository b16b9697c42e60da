package jobserver.bridge.messages;

import java.util.List;

/** Asks for the values of some Spark settings. The result is a {@link DescribeResult}. */
public final class DescribeCommand implements Message {
  public final List<String> keys;

  public DescribeCommand(List<String> keys) {
    this.keys = keys;
  }

  public static DescribeCommand readFrom(PayloadReader reader) {
    return new DescribeCommand(reader.readList(reader::readText));
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeList(keys, writer::writeText);
  }
}
