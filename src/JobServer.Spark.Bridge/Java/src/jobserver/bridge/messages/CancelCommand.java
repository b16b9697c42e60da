package jobserver.bridge.messages;

/** Cancels the Spark job of a {@link CollectCommand} or an {@link AccumulateCommand}. */
public final class CancelCommand implements Message {
  /** The number in that command's header. */
  public final long call;

  public CancelCommand(long call) {
    this.call = call;
  }

  public static CancelCommand readFrom(PayloadReader reader) {
    return new CancelCommand(reader.readInt64());
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeInt64(call);
  }
}
