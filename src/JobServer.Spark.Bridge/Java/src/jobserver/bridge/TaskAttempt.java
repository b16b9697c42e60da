package jobserver.bridge;

import java.io.BufferedInputStream;
import java.io.DataInputStream;
import java.io.FilterInputStream;
import java.io.IOException;
import java.io.InputStream;
import java.io.InterruptedIOException;
import java.io.UncheckedIOException;
import java.net.SocketTimeoutException;
import java.util.Iterator;
import java.util.List;
import java.util.NoSuchElementException;
import jobserver.bridge.messages.BroadcastChunk;
import jobserver.bridge.messages.BroadcastChunkRequest;
import jobserver.bridge.messages.FileRequest;
import jobserver.bridge.messages.OutputHeader;
import jobserver.bridge.messages.PayloadReader;
import jobserver.bridge.messages.TaskFailure;
import jobserver.bridge.messages.WorkerFrameKind;
import org.apache.spark.TaskContext;
import org.apache.spark.broadcast.Broadcast;
import org.apache.spark.util.TaskCompletionListener;
import scala.Tuple2;

/**
 * One attempt at a task, which Spark's shuffle writer sees as an iterator of buckets and blocks. The work is done in the
 * {@link Worker}, over a connection for this attempt alone. TaskConnection.cs is the other side.
 *
 * <p>Everything here runs on Spark's task thread, which only answers what the worker asks for. The worker always drains its
 * end of the socket, so the two can never both be waiting to write. Closing the socket cancels the attempt.
 */
final class TaskAttempt implements Iterator<Tuple2<Integer, byte[]>> {
  private static final int INPUT_BATCH_BYTES = 1 << 20;
  private static final int KILL_CHECK_MILLIS = 100;

  private final Iterator<byte[]> records;
  private final Broadcasts broadcasts;
  private final HadoopFiles files;
  private final Worker worker;
  private final TaskContext task = TaskContext.get();
  private FrameSocket connection;
  private DataInputStream fromWorker;
  private Tuple2<Integer, byte[]> nextOutput;
  private boolean done;

  TaskAttempt(Iterator<byte[]> records, Broadcasts broadcasts, Worker worker) {
    this.records = records;
    this.broadcasts = broadcasts;
    this.worker = worker;
    files = new HadoopFiles(() -> HadoopSettings.from(broadcasts));
    task.addTaskCompletionListener((TaskCompletionListener) context -> {
      Resources.closeQuietly(connection);
      files.close();
    });
  }

  @Override
  public boolean hasNext() {
    if (connection == null) {
      connect();
      send(WorkerFrameKind.ASSIGNMENT, records.next());
    }
    while (nextOutput == null && !done) {
      receiveFrame();
    }
    return nextOutput != null;
  }

  @Override
  public Tuple2<Integer, byte[]> next() {
    if (!hasNext()) {
      throw new NoSuchElementException();
    }
    Tuple2<Integer, byte[]> output = nextOutput;
    nextOutput = null;
    return output;
  }

  private void connect() {
    try {
      connection = worker.process.connect();
      connection.socket.setSoTimeout(KILL_CHECK_MILLIS);
      InputStream killable = new KillableInput(connection.socket.getInputStream());
      fromWorker = new DataInputStream(new BufferedInputStream(killable, FrameSocket.BUFFER_BYTES));
    } catch (IOException e) {
      throw connectionLost();
    }
  }

  private void receiveFrame() {
    Frame request;
    try {
      int kind = fromWorker.readUnsignedByte();
      int length = fromWorker.readInt();
      if (kind == WorkerFrameKind.OUTPUT) {
        // The block is read straight into the array that Spark gets, so it is not copied again.
        OutputHeader header = OutputHeader.readFrom(new PayloadReader(readBytes(OutputHeader.SIZE)));
        nextOutput = new Tuple2<>(header.bucket, readBytes(length - OutputHeader.SIZE));
        return;
      }
      request = new Frame(kind, readBytes(length));
    } catch (IOException e) {
      throw connectionLost();
    }
    // This is outside the try, because what Spark throws while it reads input must reach Spark unchanged. A failed fetch
    // is what makes it compute lost output again.
    handle(request);
  }

  private byte[] readBytes(int length) throws IOException {
    return Frame.readBytes(fromWorker, length, Integer.MAX_VALUE);
  }

  private void handle(Frame request) {
    switch (request.kind) {
      case WorkerFrameKind.NEXT_INPUT:
        sendInputBatch();
        break;
      case WorkerFrameKind.BROADCAST_CHUNK:
        BroadcastChunk chunk = fetchChunk(BroadcastChunkRequest.readFrom(request.reader()));
        send(WorkerFrameKind.ANSWER, chunk.toBytes());
        break;
      case WorkerFrameKind.FILE:
        FileRequest fileRequest = FileRequest.readFrom(request.reader());
        send(WorkerFrameKind.ANSWER, files.serve(fileRequest).toBytes());
        break;
      case WorkerFrameKind.DONE:
        done = true;
        break;
      case WorkerFrameKind.FAILED:
        TaskFailure failure = TaskFailure.readFrom(request.reader());
        throw new UncheckedIOException(Errors.marked(failure.mark, failure.summary));
      default:
        throw new IllegalStateException("The worker sent a frame of unknown type " + request.kind + ".");
    }
  }

  private void sendInputBatch() {
    long sentBytes = 0;
    while (sentBytes < INPUT_BATCH_BYTES && records.hasNext()) {
      byte[] block = records.next();
      send(WorkerFrameKind.BLOCK, block);
      sentBytes += block.length;
    }
    send(records.hasNext() ? WorkerFrameKind.BATCH_END : WorkerFrameKind.INPUT_END, Frame.NO_BODY);
  }

  private BroadcastChunk fetchChunk(BroadcastChunkRequest request) {
    List<Broadcast<byte[]>> chunks = broadcasts.chunks(request.name);
    if (request.index >= chunks.size()) {
      return new BroadcastChunk(chunks.size(), Frame.NO_BODY);
    }
    return new BroadcastChunk(chunks.size(), chunks.get(request.index).value());
  }

  private void send(int kind, byte[] body) {
    try {
      Frame.write(connection.out, kind, body);
      // The frame that ends a batch flushes the batch's blocks.
      if (kind != WorkerFrameKind.BLOCK) {
        connection.out.flush();
      }
    } catch (IOException e) {
      throw connectionLost();
    }
  }

  /** Explains a broken connection: either Spark has killed the task, or the worker has died. */
  private UncheckedIOException connectionLost() {
    try {
      if (!task.isInterrupted()) {
        String text = "The Beam worker on the executor at " + worker.host + " " + worker.process.describeExit();
        return new UncheckedIOException(Errors.marked(Errors.LOST_MARK, text));
      }
    } catch (InterruptedException e) {
      Thread.currentThread().interrupt();
    }
    return new UncheckedIOException(new InterruptedIOException("The task was killed."));
  }

  /** A read of a socket ignores interrupts, so this reads with a short timeout, and checks in between for a kill. */
  private final class KillableInput extends FilterInputStream {
    KillableInput(InputStream socketInput) {
      super(socketInput);
    }

    @Override
    public int read(byte[] buffer, int offset, int length) throws IOException {
      while (!task.isInterrupted()) {
        try {
          return super.read(buffer, offset, length);
        } catch (SocketTimeoutException e) {
          // The user's code may run for any length of time without output.
        }
      }
      throw new InterruptedIOException();
    }
  }
}
