package jobserver.bridge.messages;

/** What the driver passes on from an executor to the coordinator. The kind of the frame says what the payload is. */
public final class ForwardedMessage implements Message {
  /** A worker, or an attempt at a task of a collect. */
  public final String sender;
  public final byte[] payload;

  public ForwardedMessage(String sender, byte[] payload) {
    this.sender = sender;
    this.payload = payload;
  }

  public static ForwardedMessage readFrom(PayloadReader reader) {
    String sender = reader.readText();
    byte[] payload = reader.readRest();
    return new ForwardedMessage(sender, payload);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeText(sender);
    writer.writeRest(payload);
  }
}
