package jobserver.bridge.messages;

/** Ends a task's connection, and makes the JVM throw an exception with this mark and summary in its text. */
public final class TaskFailure implements Message {
  /** The mark of the FailedAttempt of bridge.proto that the worker has already sent to the coordinator. */
  public final String mark;
  public final String summary;

  public TaskFailure(String mark, String summary) {
    this.mark = mark;
    this.summary = summary;
  }

  public static TaskFailure readFrom(PayloadReader reader) {
    String mark = reader.readText();
    String summary = reader.readText();
    return new TaskFailure(mark, summary);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeText(mark);
    writer.writeText(summary);
  }
}
