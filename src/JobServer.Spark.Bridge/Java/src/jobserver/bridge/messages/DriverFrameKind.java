package jobserver.bridge.messages;

/** The frames from the driver to the coordinator. */
public final class DriverFrameKind {
  /** Starts with a {@link ReplyHeader}. */
  public static final int REPLY = 1;
  /** A {@link ForwardedMessage} whose payload is a WorkerMessageBatch of bridge.proto. */
  public static final int WORKER_MESSAGES = 2;
  /** A {@link ForwardedMessage} with no payload. */
  public static final int WORKER_GONE = 3;
  /** A {@link ForwardedMessage} whose payload is an {@link OverflowChunk}. */
  public static final int OVERFLOW = 4;

  private DriverFrameKind() {}
}
