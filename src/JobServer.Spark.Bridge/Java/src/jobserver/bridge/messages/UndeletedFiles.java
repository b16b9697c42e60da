package jobserver.bridge.messages;

import java.util.List;

/** The result of a {@link FileRequest} to delete. It names the files that may be left. */
public final class UndeletedFiles implements Message {
  /** Why one of them could not be deleted. It is empty if all are gone. */
  public final String error;
  public final List<String> names;

  public UndeletedFiles(String error, List<String> names) {
    this.error = error;
    this.names = names;
  }

  public static UndeletedFiles readFrom(PayloadReader reader) {
    String error = reader.readText();
    List<String> names = reader.readToEnd(reader::readText);
    return new UndeletedFiles(error, names);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeText(error);
    writer.writeToEnd(names, writer::writeText);
  }
}
