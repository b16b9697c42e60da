package jobserver.bridge.messages;

/** Why a command failed. */
public final class CommandError implements Message {
  /** The exception and its causes. */
  public final String text;

  public CommandError(String text) {
    this.text = text;
  }

  public static CommandError readFrom(PayloadReader reader) {
    return new CommandError(reader.readText());
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeText(text);
  }
}
