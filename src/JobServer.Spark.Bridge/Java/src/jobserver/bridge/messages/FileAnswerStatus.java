package jobserver.bridge.messages;

/** How a {@link FileRequest} went. */
public final class FileAnswerStatus {
  public static final int OK = 0;
  public static final int NOT_FOUND = 1;
  public static final int FAILED = 2;

  private FileAnswerStatus() {}
}
