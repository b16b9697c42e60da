package jobserver.bridge.messages;

/** Starts a frame of output. The block follows it. */
public final class OutputHeader implements Message {
  public static final int SIZE = Integer.BYTES;

  public final int bucket;

  public OutputHeader(int bucket) {
    this.bucket = bucket;
  }

  public static OutputHeader readFrom(PayloadReader reader) {
    return new OutputHeader(reader.readInt32());
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeInt32(bucket);
  }
}
