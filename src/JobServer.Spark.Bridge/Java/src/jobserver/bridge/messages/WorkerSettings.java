package jobserver.bridge.messages;

import java.util.List;

/** What an executor tells the worker that it starts. */
public final class WorkerSettings implements Message {
  public final String workerId;
  /** The executor, as Spark names a preferred location. */
  public final String location;
  /** 0 if the JVM does not know. */
  public final int executorCores;
  public final List<String> scratchFolders;
  /** The WorkerSetup of bridge.proto, as the coordinator wrote it. */
  public final byte[] workerSetup;

  public WorkerSettings(
      String workerId, String location, int executorCores, List<String> scratchFolders, byte[] workerSetup) {
    this.workerId = workerId;
    this.location = location;
    this.executorCores = executorCores;
    this.scratchFolders = scratchFolders;
    this.workerSetup = workerSetup;
  }

  public static WorkerSettings readFrom(PayloadReader reader) {
    String workerId = reader.readText();
    String location = reader.readText();
    int executorCores = reader.readInt32();
    List<String> scratchFolders = reader.readList(reader::readText);
    byte[] workerSetup = reader.readBytes();
    return new WorkerSettings(workerId, location, executorCores, scratchFolders, workerSetup);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeText(workerId);
    writer.writeText(location);
    writer.writeInt32(executorCores);
    writer.writeList(scratchFolders, writer::writeText);
    writer.writeBytes(workerSetup);
  }
}
