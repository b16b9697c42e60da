package jobserver.bridge.messages;

import java.util.List;

/** Builds the RDD of a step. Nothing runs until one of its buckets is collected. */
public final class DefineCommand implements Message {
  /** The name by which later commands refer to the step. */
  public final String key;
  /** For Spark's UI. */
  public final String name;
  /** The number of partitions of the step's shuffle. */
  public final int buckets;
  /** The names of the files that the step's tasks may fetch. */
  public final List<String> broadcasts;
  /** An Assignment of bridge.proto for each task. */
  public final List<byte[]> assignments;
  public final ShuffleReads reads;

  public DefineCommand(
      String key, String name, int buckets, List<String> broadcasts, List<byte[]> assignments, ShuffleReads reads) {
    this.key = key;
    this.name = name;
    this.buckets = buckets;
    this.broadcasts = broadcasts;
    this.assignments = assignments;
    this.reads = reads;
  }

  public static DefineCommand readFrom(PayloadReader reader) {
    String key = reader.readText();
    String name = reader.readText();
    int buckets = reader.readInt32();
    List<String> broadcasts = reader.readList(reader::readText);
    List<byte[]> assignments = reader.readList(reader::readBytes);
    ShuffleReads reads = ShuffleReads.readFrom(reader);
    return new DefineCommand(key, name, buckets, broadcasts, assignments, reads);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeText(key);
    writer.writeText(name);
    writer.writeInt32(buckets);
    writer.writeList(broadcasts, writer::writeText);
    writer.writeList(assignments, writer::writeBytes);
    writer.write(reads);
  }
}
