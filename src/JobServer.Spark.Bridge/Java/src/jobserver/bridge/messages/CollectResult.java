package jobserver.bridge.messages;

import java.util.List;

/** The result of a {@link CollectCommand}. */
public final class CollectResult implements Message {
  public final List<CollectedTask> tasks;

  public CollectResult(List<CollectedTask> tasks) {
    this.tasks = tasks;
  }

  public static CollectResult readFrom(PayloadReader reader) {
    return new CollectResult(reader.readToEnd(() -> CollectedTask.readFrom(reader)));
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeToEnd(tasks, writer::write);
  }
}
