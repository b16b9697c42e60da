package jobserver.bridge.messages;

/** Collected bytes that go ahead of a task's result, so that the result stays small. */
public final class OverflowChunk implements Message {
  /** The number of the {@link CollectCommand}. */
  public final long call;
  public final byte[] bytes;

  public OverflowChunk(long call, byte[] bytes) {
    this.call = call;
    this.bytes = bytes;
  }

  public static OverflowChunk readFrom(PayloadReader reader) {
    long call = reader.readInt64();
    byte[] bytes = reader.readRest();
    return new OverflowChunk(call, bytes);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeInt64(call);
    writer.writeRest(bytes);
  }
}
