package jobserver.bridge.messages;

import java.util.List;

/** One task's part of a {@link ShuffleReads}. */
public final class TaskReads implements Message {
  /** Empty if the task may as well run anywhere. */
  public final String preferredLocation;
  /** In the order in which the task reads them. */
  public final List<ShuffleBucket> buckets;

  public TaskReads(String preferredLocation, List<ShuffleBucket> buckets) {
    this.preferredLocation = preferredLocation;
    this.buckets = buckets;
  }

  public static TaskReads readFrom(PayloadReader reader) {
    String preferredLocation = reader.readText();
    List<ShuffleBucket> buckets = reader.readList(() -> ShuffleBucket.readFrom(reader));
    return new TaskReads(preferredLocation, buckets);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeText(preferredLocation);
    writer.writeList(buckets, writer::write);
  }
}
