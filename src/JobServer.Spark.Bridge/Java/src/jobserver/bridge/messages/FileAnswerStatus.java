package jobserver.bridge.messages;

/** How a {@link FileRequest} went. */
public final class FileAnswerStatus {
  public static final int OK = 0;
  public static final int NOT_FOUND = 1;
  /** The same request may succeed later. */
  public static final int FAILED = 2;
  /** Waiting does not help, as with a missing permission or an unknown scheme. */
  public static final int NON_RETRYABLE = 3;

  private FileAnswerStatus() {}
}
