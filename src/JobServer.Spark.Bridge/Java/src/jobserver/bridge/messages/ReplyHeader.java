package jobserver.bridge.messages;

/** Starts a reply. The command's result follows it if the command succeeded, and a {@link CommandError} if not. */
public final class ReplyHeader implements Message {
  public final long call;
  /** Spark's default parallelism at the time, or 0 if it is not known. */
  public final int parallelism;
  public final boolean succeeded;

  public ReplyHeader(long call, int parallelism, boolean succeeded) {
    this.call = call;
    this.parallelism = parallelism;
    this.succeeded = succeeded;
  }

  public static ReplyHeader readFrom(PayloadReader reader) {
    long call = reader.readInt64();
    int parallelism = reader.readInt32();
    boolean succeeded = reader.readFlag();
    return new ReplyHeader(call, parallelism, succeeded);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeInt64(call);
    writer.writeInt32(parallelism);
    writer.writeFlag(succeeded);
  }
}
