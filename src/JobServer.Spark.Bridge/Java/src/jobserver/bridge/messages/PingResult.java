package jobserver.bridge.messages;

/** The result of a ping. */
public final class PingResult implements Message {
  public final boolean contextStopped;

  public PingResult(boolean contextStopped) {
    this.contextStopped = contextStopped;
  }

  public static PingResult readFrom(PayloadReader reader) {
    return new PingResult(reader.readFlag());
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeFlag(contextStopped);
  }
}
