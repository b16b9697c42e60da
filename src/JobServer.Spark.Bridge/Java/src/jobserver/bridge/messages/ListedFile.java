package jobserver.bridge.messages;

/** One file in a {@link FileListing}. */
public final class ListedFile implements Message {
  public final String name;
  public final long length;

  public ListedFile(String name, long length) {
    this.name = name;
    this.length = length;
  }

  public static ListedFile readFrom(PayloadReader reader) {
    String name = reader.readText();
    long length = reader.readInt64();
    return new ListedFile(name, length);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeText(name);
    writer.writeInt64(length);
  }
}
