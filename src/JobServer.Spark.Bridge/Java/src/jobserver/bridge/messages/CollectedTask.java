package jobserver.bridge.messages;

/**
 * What one task of a collect returns. Its data is a run of blocks, each after its length: first any
 * {@link OverflowChunk}s of this attempt, and then the last bytes.
 */
public final class CollectedTask implements Message {
  /** The attempt that Spark accepted. */
  public final String attempt;
  public final byte[] lastBytes;

  public CollectedTask(String attempt, byte[] lastBytes) {
    this.attempt = attempt;
    this.lastBytes = lastBytes;
  }

  public static CollectedTask readFrom(PayloadReader reader) {
    String attempt = reader.readText();
    byte[] lastBytes = reader.readBytes();
    return new CollectedTask(attempt, lastBytes);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeText(attempt);
    writer.writeBytes(lastBytes);
  }
}
