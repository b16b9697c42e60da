package jobserver.bridge.messages;

/** Leaves a message at the driver until a worker polls for it. There is no reply. */
public final class PostCommand implements Message {
  public final String worker;
  /** A CoordinatorMessage of bridge.proto. */
  public final byte[] message;

  public PostCommand(String worker, byte[] message) {
    this.worker = worker;
    this.message = message;
  }

  public static PostCommand readFrom(PayloadReader reader) {
    String worker = reader.readText();
    byte[] message = reader.readRest();
    return new PostCommand(worker, message);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeText(worker);
    writer.writeRest(message);
  }
}
