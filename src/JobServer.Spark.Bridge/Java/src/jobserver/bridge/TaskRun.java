package jobserver.bridge;

import java.io.BufferedInputStream;
import java.io.DataInputStream;
import java.io.FilterInputStream;
import java.io.IOException;
import java.io.InterruptedIOException;
import java.io.UncheckedIOException;
import java.net.SocketTimeoutException;
import java.util.Iterator;
import java.util.List;
import java.util.NoSuchElementException;
import org.apache.spark.TaskContext;
import org.apache.spark.api.java.function.PairFlatMapFunction;
import org.apache.spark.broadcast.Broadcast;
import org.apache.spark.util.TaskCompletionListener;
import scala.Tuple2;

/**
 * One attempt at a task, as the blocks that it writes. Spark's task thread only answers the worker,
 * which always drains its socket, so neither can wait for the other for ever. Closing the socket
 * cancels the attempt.
 */
final class TaskRun implements Iterator<Tuple2<Integer, byte[]>> {
  // To the worker.
  private static final int ASSIGNMENT = 2;
  private static final int BLOCK = 3;
  private static final int BATCH_END = 4;
  private static final int INPUT_END = 5;
  private static final int ANSWER = 6;

  // From the worker.
  private static final int NEXT_INPUT = 7;
  private static final int OUTPUT = 8;
  private static final int BROADCAST_CHUNK = 9;
  private static final int FILE = 10;
  private static final int DONE = 11;
  private static final int FAILED = 12;

  private static final int BATCH_BYTES = 1 << 20;

  private final Iterator<byte[]> input;
  private final Broadcasts broadcasts;
  private final HadoopFiles files;
  private final Worker worker;
  private final TaskContext task = TaskContext.get();
  private Link link;
  private DataInputStream in;
  private Tuple2<Integer, byte[]> next;
  private boolean done;

  /** The function of a step. A task's first record is its assignment, and the rest are its input. */
  static final class Body implements PairFlatMapFunction<Iterator<byte[]>, Integer, byte[]> {
    private static final long serialVersionUID = 1;

    private final Application application;
    private final Broadcasts broadcasts;

    Body(Application application, Broadcasts broadcasts) {
      this.application = application;
      this.broadcasts = broadcasts;
    }

    @Override
    public Iterator<Tuple2<Integer, byte[]>> call(Iterator<byte[]> records) throws IOException, InterruptedException {
      return new TaskRun(records, broadcasts, Worker.of(application));
    }
  }

  private TaskRun(Iterator<byte[]> input, Broadcasts broadcasts, Worker worker) {
    this.input = input;
    this.broadcasts = broadcasts;
    this.worker = worker;
    files = new HadoopFiles(() -> HadoopFiles.configuration(broadcasts));
    task.addTaskCompletionListener((TaskCompletionListener) context -> {
      Housekeeping.close(link);
      files.close();
    });
  }

  /** The coordinator finds the marks in Spark's error text, which survives where an exception's class may not. */
  static IOException failure(String mark, String text) {
    return new IOException("[beam " + mark + "] " + text + " [/beam]");
  }

  @Override
  public boolean hasNext() {
    if (link == null) {
      connect();
    }
    while (next == null && !done) {
      Frame request = receive();
      if (request != null) {
        answer(request);
      }
    }
    return next != null;
  }

  @Override
  public Tuple2<Integer, byte[]> next() {
    if (!hasNext()) {
      throw new NoSuchElementException();
    }
    Tuple2<Integer, byte[]> block = next;
    next = null;
    return block;
  }

  private void connect() {
    try {
      link = worker.process.dial();
      link.socket.setSoTimeout(100);
      in = new DataInputStream(new BufferedInputStream(new UntilKilled(), Link.BUFFER));
    } catch (IOException e) {
      throw lost();
    }
    send(ASSIGNMENT, input.next());
  }

  /** Returns null for a block of output, which is read straight into its own array. */
  private Frame receive() {
    try {
      int type = in.readUnsignedByte();
      int length = in.readInt();
      if (type != OUTPUT) {
        return new Frame(type, Frame.readBytes(in, length, Integer.MAX_VALUE));
      }
      next = new Tuple2<>(in.readInt(), Frame.readBytes(in, length - 4, Integer.MAX_VALUE));
      return null;
    } catch (IOException e) {
      throw lost();
    }
  }

  /** What Spark throws here, a failed fetch above all, must reach it unchanged. */
  private void answer(Frame request) {
    switch (request.type) {
      case NEXT_INPUT:
        for (long sent = 0; sent < BATCH_BYTES && input.hasNext(); ) {
          byte[] block = input.next();
          send(BLOCK, block);
          sent += block.length;
        }
        send(input.hasNext() ? BATCH_END : INPUT_END, new byte[0]);
        break;
      case BROADCAST_CHUNK:
        List<Broadcast<byte[]>> chunks = broadcasts.chunks(request.text());
        int index = request.integer();
        send(ANSWER, new Fields().integer(chunks.size()).rest(index < chunks.size() ? chunks.get(index).value() : new byte[0]).toBytes());
        break;
      case FILE:
        send(ANSWER, files.serve(request).toBytes());
        break;
      case DONE:
        done = true;
        break;
      case FAILED:
        throw new UncheckedIOException(failure(request.text(), request.text()));
      default:
        throw new IllegalStateException("The worker sent a frame of unknown type " + request.type + ".");
    }
  }

  private void send(int type, byte[] body) {
    try {
      Fields.write(link.out, type, body);
      if (type != BLOCK) {
        link.out.flush();
      }
    } catch (IOException e) {
      throw lost();
    }
  }

  private UncheckedIOException lost() {
    try {
      if (!task.isInterrupted()) {
        return new UncheckedIOException(failure("lost", "The Beam worker on the executor at " + worker.host + " " + worker.process.ending()));
      }
    } catch (InterruptedException e) {
      Thread.currentThread().interrupt();
    }
    return new UncheckedIOException(new InterruptedIOException("The task was killed."));
  }

  /** A socket read ignores interrupts, so it is done in short waits. */
  private final class UntilKilled extends FilterInputStream {
    UntilKilled() throws IOException {
      super(link.socket.getInputStream());
    }

    @Override
    public int read(byte[] buffer, int offset, int length) throws IOException {
      while (!task.isInterrupted()) {
        try {
          return super.read(buffer, offset, length);
        } catch (SocketTimeoutException quiet) {
          // The user's code is at work.
        }
      }
      throw new InterruptedIOException();
    }
  }
}
