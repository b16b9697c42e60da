package jobserver.bridge.messages;

/**
 * The frames between an executor's JVM and its worker. After the {@link Hello}, the JVM sends Control on the one
 * control connection, and Assignment on each task's connection.
 */
public final class WorkerFrameKind {
  /** On the control connection: a WorkerMessageBatch of bridge.proto from the worker, and a {@link PollAnswer} back. */
  public static final int POLL = 0;
  /** From the JVM, with no body. */
  public static final int CONTROL = 1;
  /** From the JVM: an Assignment of bridge.proto. */
  public static final int ASSIGNMENT = 2;
  /** From the JVM: one block of input. */
  public static final int BLOCK = 3;
  /** From the JVM, with no body: the batch is complete, and there is more input. */
  public static final int BATCH_END = 4;
  /** From the JVM, with no body: there is no more input. */
  public static final int INPUT_END = 5;
  /** From the JVM: the answer to BroadcastChunk or File. */
  public static final int ANSWER = 6;
  /** From the worker, with no body: asks for blocks, up to a BatchEnd or an InputEnd. */
  public static final int NEXT_INPUT = 7;
  /** From the worker: an {@link OutputHeader} and a block. */
  public static final int OUTPUT = 8;
  /** From the worker: a {@link BroadcastChunkRequest}. */
  public static final int BROADCAST_CHUNK = 9;
  /** From the worker: a {@link FileRequest}. */
  public static final int FILE = 10;
  /** From the worker, with no body: the attempt succeeded. */
  public static final int DONE = 11;
  /** From the worker: a {@link TaskFailure}. */
  public static final int FAILED = 12;

  private WorkerFrameKind() {}
}
