package jobserver.bridge.messages;

/** Starts the answer to a {@link FileRequest}. If the status is OK, the result of the operation follows it. */
public final class FileAnswerHeader implements Message {
  public static final FileAnswerHeader OK = new FileAnswerHeader(FileAnswerStatus.OK, "");

  /** A {@link FileAnswerStatus}. */
  public final int status;
  /** Sent only if the status is not OK. */
  public final String error;

  public FileAnswerHeader(int status, String error) {
    this.status = status;
    this.error = error;
  }

  public static FileAnswerHeader readFrom(PayloadReader reader) {
    int status = reader.readInt32();
    if (status == FileAnswerStatus.OK) {
      return OK;
    }
    String error = reader.readText();
    return new FileAnswerHeader(status, error);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeInt32(status);
    if (status != FileAnswerStatus.OK) {
      writer.writeText(error);
    }
  }
}
