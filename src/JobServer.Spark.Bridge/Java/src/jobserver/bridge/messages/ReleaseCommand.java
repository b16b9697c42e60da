package jobserver.bridge.messages;

import java.util.List;

/** Frees steps and broadcasts that no task can need any more. */
public final class ReleaseCommand implements Message {
  /** Their shuffle files are removed at once, with those of all their ancestors. */
  public final List<String> stepsToClean;
  /** The driver only drops its references, and leaves the rest to Spark's cleaner. */
  public final List<String> stepsToForget;
  public final List<String> broadcasts;

  public ReleaseCommand(List<String> stepsToClean, List<String> stepsToForget, List<String> broadcasts) {
    this.stepsToClean = stepsToClean;
    this.stepsToForget = stepsToForget;
    this.broadcasts = broadcasts;
  }

  public static ReleaseCommand readFrom(PayloadReader reader) {
    List<String> stepsToClean = reader.readList(reader::readText);
    List<String> stepsToForget = reader.readList(reader::readText);
    List<String> broadcasts = reader.readList(reader::readText);
    return new ReleaseCommand(stepsToClean, stepsToForget, broadcasts);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeList(stepsToClean, writer::writeText);
    writer.writeList(stepsToForget, writer::writeText);
    writer.writeList(broadcasts, writer::writeText);
  }
}
