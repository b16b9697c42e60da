package jobserver.bridge.messages;

import java.util.List;

/** The buckets of earlier steps that each task of a step or of a collect reads. */
public final class ShuffleReads implements Message {
  /** The keys of all the steps that are read. */
  public final List<String> steps;
  public final List<TaskReads> tasks;

  public ShuffleReads(List<String> steps, List<TaskReads> tasks) {
    this.steps = steps;
    this.tasks = tasks;
  }

  public static ShuffleReads readFrom(PayloadReader reader) {
    List<String> steps = reader.readList(reader::readText);
    List<TaskReads> tasks = reader.readList(() -> TaskReads.readFrom(reader));
    return new ShuffleReads(steps, tasks);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeList(steps, writer::writeText);
    writer.writeList(tasks, writer::write);
  }
}
