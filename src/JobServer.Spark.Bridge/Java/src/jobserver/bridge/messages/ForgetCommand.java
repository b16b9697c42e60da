package jobserver.bridge.messages;

/** Drops the messages that wait for a worker which has gone. There is no reply. */
public final class ForgetCommand implements Message {
  public final String worker;

  public ForgetCommand(String worker) {
    this.worker = worker;
  }

  public static ForgetCommand readFrom(PayloadReader reader) {
    return new ForgetCommand(reader.readText());
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeText(worker);
  }
}
