package jobserver.bridge.messages;

/** A worker asks its task's JVM for part of a broadcast file. The answer is a {@link BroadcastChunk}. */
public final class BroadcastChunkRequest implements Message {
  public final String name;
  public final int index;

  public BroadcastChunkRequest(String name, int index) {
    this.name = name;
    this.index = index;
  }

  public static BroadcastChunkRequest readFrom(PayloadReader reader) {
    String name = reader.readText();
    int index = reader.readInt32();
    return new BroadcastChunkRequest(name, index);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeText(name);
    writer.writeInt32(index);
  }
}
