package jobserver.bridge.messages;

/** What a {@link FileRequest} asks for. */
public final class FileOperation {
  /** Appends a chunk. The first chunk creates the file, and the last one closes it. */
  public static final int WRITE = 1;
  /** Reads the next chunk. The result is a {@link FileChunk}. */
  public static final int READ = 2;
  /** Closes the file of a transfer that will not be finished. */
  public static final int ABANDON = 3;
  /** Deletes files of one folder. The result is an {@link UndeletedFiles}. */
  public static final int DELETE = 4;
  /** The result is a {@link FileListing}. */
  public static final int LIST = 5;

  private FileOperation() {}
}
