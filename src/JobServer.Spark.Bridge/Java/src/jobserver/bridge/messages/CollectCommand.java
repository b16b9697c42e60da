package jobserver.bridge.messages;

/** Runs a Spark job that brings buckets to the coordinator. The result is a {@link CollectResult}. */
public final class CollectCommand implements Message {
  public final SparkJobLabels labels;
  public final ShuffleReads reads;

  public CollectCommand(SparkJobLabels labels, ShuffleReads reads) {
    this.labels = labels;
    this.reads = reads;
  }

  public static CollectCommand readFrom(PayloadReader reader) {
    SparkJobLabels labels = SparkJobLabels.readFrom(reader);
    ShuffleReads reads = ShuffleReads.readFrom(reader);
    return new CollectCommand(labels, reads);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.write(labels);
    writer.write(reads);
  }
}
