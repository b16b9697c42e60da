package jobserver.bridge.messages;

import java.util.Collections;
import java.util.List;

/** One operation on a file or a folder. The answer starts with a {@link FileAnswerHeader}. */
public final class FileRequest implements Message {
  private static final byte[] NO_CHUNK = new byte[0];
  private static final List<String> NO_NAMES = Collections.emptyList();

  /** A {@link FileOperation}. */
  public final int operation;
  /** Ties together the chunks of one upload or download. It is empty for other operations. */
  public final String transfer;
  public final String path;
  /** Sent only to write or to read. */
  public final boolean isFirst;
  /** Sent only to write. */
  public final boolean isLast;
  /** Sent only to write. */
  public final byte[] chunk;
  /** Sent only to delete. They name files in the folder {@link #path}. */
  public final List<String> names;

  private FileRequest(
      int operation, String transfer, String path, boolean isFirst, boolean isLast, byte[] chunk, List<String> names) {
    this.operation = operation;
    this.transfer = transfer;
    this.path = path;
    this.isFirst = isFirst;
    this.isLast = isLast;
    this.chunk = chunk;
    this.names = names;
  }

  private FileRequest(int operation, String transfer, String path) {
    this(operation, transfer, path, false, false, NO_CHUNK, NO_NAMES);
  }

  public static FileRequest write(String transfer, String path, boolean isFirst, boolean isLast, byte[] chunk) {
    return new FileRequest(FileOperation.WRITE, transfer, path, isFirst, isLast, chunk, NO_NAMES);
  }

  public static FileRequest read(String transfer, String path, boolean isFirst) {
    return new FileRequest(FileOperation.READ, transfer, path, isFirst, false, NO_CHUNK, NO_NAMES);
  }

  public static FileRequest abandon(String transfer, String path) {
    return new FileRequest(FileOperation.ABANDON, transfer, path);
  }

  public static FileRequest delete(String folder, List<String> names) {
    return new FileRequest(FileOperation.DELETE, "", folder, false, false, NO_CHUNK, names);
  }

  public static FileRequest list(String folder) {
    return new FileRequest(FileOperation.LIST, "", folder);
  }

  public static FileRequest readFrom(PayloadReader reader) {
    int operation = reader.readInt32();
    String transfer = reader.readText();
    String path = reader.readText();
    if (operation == FileOperation.WRITE) {
      boolean isFirst = reader.readFlag();
      boolean isLast = reader.readFlag();
      byte[] chunk = reader.readRest();
      return write(transfer, path, isFirst, isLast, chunk);
    }
    if (operation == FileOperation.READ) {
      boolean isFirst = reader.readFlag();
      return read(transfer, path, isFirst);
    }
    if (operation == FileOperation.DELETE) {
      return delete(path, reader.readToEnd(reader::readText));
    }
    return new FileRequest(operation, transfer, path);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeInt32(operation);
    writer.writeText(transfer);
    writer.writeText(path);
    if (operation == FileOperation.WRITE) {
      writer.writeFlag(isFirst);
      writer.writeFlag(isLast);
      writer.writeRest(chunk);
    } else if (operation == FileOperation.READ) {
      writer.writeFlag(isFirst);
    } else if (operation == FileOperation.DELETE) {
      writer.writeToEnd(names, writer::writeText);
    }
  }
}
