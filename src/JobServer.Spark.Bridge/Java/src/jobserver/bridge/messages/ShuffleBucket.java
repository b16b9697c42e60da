package jobserver.bridge.messages;

/** One partition of one step's shuffle. */
public final class ShuffleBucket implements Message {
  /** An index into the steps of the enclosing {@link ShuffleReads}. */
  public final int stepIndex;
  public final int bucket;

  public ShuffleBucket(int stepIndex, int bucket) {
    this.stepIndex = stepIndex;
    this.bucket = bucket;
  }

  public static ShuffleBucket readFrom(PayloadReader reader) {
    int stepIndex = reader.readInt32();
    int bucket = reader.readInt32();
    return new ShuffleBucket(stepIndex, bucket);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeInt32(stepIndex);
    writer.writeInt32(bucket);
  }
}
