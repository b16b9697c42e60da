package jobserver.bridge.messages;

import java.util.List;

/** Starts the SparkContext, unless the user provided one. The result is a {@link StartResult}. */
public final class StartCommand implements Message {
  /** The WorkerSetup of bridge.proto, which the driver passes on to every worker. */
  public final byte[] workerSetup;
  /** Settings to add. They are ignored if the context exists already. */
  public final List<ConfEntry> conf;

  public StartCommand(byte[] workerSetup, List<ConfEntry> conf) {
    this.workerSetup = workerSetup;
    this.conf = conf;
  }

  public static StartCommand readFrom(PayloadReader reader) {
    byte[] workerSetup = reader.readBytes();
    List<ConfEntry> conf = reader.readList(() -> ConfEntry.readFrom(reader));
    return new StartCommand(workerSetup, conf);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeBytes(workerSetup);
    writer.writeList(conf, writer::write);
  }
}
