package jobserver.bridge.messages;

/** One Spark setting in a {@link StartCommand}. */
public final class ConfEntry implements Message {
  public final String key;
  public final String value;

  public ConfEntry(String key, String value) {
    this.key = key;
    this.value = value;
  }

  public static ConfEntry readFrom(PayloadReader reader) {
    String key = reader.readText();
    String value = reader.readText();
    return new ConfEntry(key, value);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeText(key);
    writer.writeText(value);
  }
}
