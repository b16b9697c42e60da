package jobserver.bridge.messages;

import java.util.List;

/** The result of a {@link DescribeCommand}. */
public final class DescribeResult implements Message {
  /** The user's program made the SparkContext, so its settings cannot change. */
  public final boolean contextProvided;
  /** The master was chosen by the user, and is not just spark-submit's default. */
  public final boolean masterChosen;
  /** One for each key, in order. A setting that is absent has an empty value. */
  public final List<String> values;

  public DescribeResult(boolean contextProvided, boolean masterChosen, List<String> values) {
    this.contextProvided = contextProvided;
    this.masterChosen = masterChosen;
    this.values = values;
  }

  public static DescribeResult readFrom(PayloadReader reader) {
    boolean contextProvided = reader.readFlag();
    boolean masterChosen = reader.readFlag();
    List<String> values = reader.readToEnd(reader::readText);
    return new DescribeResult(contextProvided, masterChosen, values);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeFlag(contextProvided);
    writer.writeFlag(masterChosen);
    writer.writeToEnd(values, writer::writeText);
  }
}
