package jobserver.bridge.messages;

/** Starts the body of every frame from the coordinator to the driver. The command follows it. */
public final class CommandHeader implements Message {
  /** The number that the reply will carry, or 0 if nobody waits for the reply. */
  public final long call;

  public CommandHeader(long call) {
    this.call = call;
  }

  public static CommandHeader readFrom(PayloadReader reader) {
    return new CommandHeader(reader.readInt64());
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeInt64(call);
  }
}
