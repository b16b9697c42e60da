package jobserver.bridge.messages;

/** Adds a chunk to a named file. Each chunk becomes one Spark broadcast. */
public final class BroadcastCommand implements Message {
  public final String name;
  public final byte[] chunk;

  public BroadcastCommand(String name, byte[] chunk) {
    this.name = name;
    this.chunk = chunk;
  }

  public static BroadcastCommand readFrom(PayloadReader reader) {
    String name = reader.readText();
    byte[] chunk = reader.readRest();
    return new BroadcastCommand(name, chunk);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeText(name);
    writer.writeRest(chunk);
  }
}
