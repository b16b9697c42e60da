package jobserver.bridge.messages;

import java.util.List;

/** The result of a {@link FileRequest} to list a folder. */
public final class FileListing implements Message {
  public final List<ListedFile> files;

  public FileListing(List<ListedFile> files) {
    this.files = files;
  }

  public static FileListing readFrom(PayloadReader reader) {
    return new FileListing(reader.readToEnd(() -> ListedFile.readFrom(reader)));
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeToEnd(files, writer::write);
  }
}
