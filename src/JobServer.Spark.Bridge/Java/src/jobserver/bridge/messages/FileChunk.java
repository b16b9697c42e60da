package jobserver.bridge.messages;

/** The result of a {@link FileRequest} to read. */
public final class FileChunk implements Message {
  public final boolean isLast;
  public final byte[] bytes;

  public FileChunk(boolean isLast, byte[] bytes) {
    this.isLast = isLast;
    this.bytes = bytes;
  }

  public static FileChunk readFrom(PayloadReader reader) {
    boolean isLast = reader.readFlag();
    byte[] bytes = reader.readRest();
    return new FileChunk(isLast, bytes);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeFlag(isLast);
    writer.writeRest(bytes);
  }
}
