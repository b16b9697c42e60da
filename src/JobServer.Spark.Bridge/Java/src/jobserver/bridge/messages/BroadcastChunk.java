package jobserver.bridge.messages;

/** The answer to a {@link BroadcastChunkRequest}. */
public final class BroadcastChunk implements Message {
  /** 0 if the step has no such file. An empty file has one empty chunk. */
  public final int chunkCount;
  public final byte[] bytes;

  public BroadcastChunk(int chunkCount, byte[] bytes) {
    this.chunkCount = chunkCount;
    this.bytes = bytes;
  }

  public static BroadcastChunk readFrom(PayloadReader reader) {
    int chunkCount = reader.readInt32();
    byte[] bytes = reader.readRest();
    return new BroadcastChunk(chunkCount, bytes);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeInt32(chunkCount);
    writer.writeRest(bytes);
  }
}
