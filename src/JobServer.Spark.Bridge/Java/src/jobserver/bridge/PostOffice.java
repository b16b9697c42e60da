package jobserver.bridge;

import java.io.IOException;
import java.util.ArrayDeque;
import java.util.Deque;
import java.util.HashMap;
import java.util.Map;
import java.util.UUID;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.LinkedBlockingQueue;
import java.util.concurrent.atomic.AtomicLong;

/**
 * The driver's hub. All that goes to the coordinator leaves through one queue, so what a task said
 * arrives before its result. Letters for a worker wait here until it asks, as the driver cannot
 * call an executor. One thread serves every executor, so nothing here blocks.
 */
final class PostOffice {
  // Frames to the coordinator.
  static final int REPLY = 1;
  static final int FROM_WORKER = 2;
  static final int WORKER_GONE = 3;
  static final int OVERFLOW = 4;

  // Answers to an executor.
  static final int TAKEN = 0;
  static final int BUSY = 1;
  static final int CLOSED = 2;

  private static final int MAX_QUEUED_BYTES = 32 << 20;
  private static final int MAX_ANSWER_BYTES = 8 << 20;
  private static final Map<String, PostOffice> OPEN = new ConcurrentHashMap<>();

  final String id = UUID.randomUUID().toString();
  private final BlockingQueue<Frame> outgoing = new LinkedBlockingQueue<>();
  private final AtomicLong queuedBytes = new AtomicLong();
  private final Map<String, Deque<byte[]>> letters = new HashMap<>();
  private final Thread sender;

  PostOffice(Link coordinator) {
    OPEN.put(id, this);
    sender = Housekeeping.daemon("sender", () -> deliver(coordinator));
    sender.start();
  }

  /** Answers {@link Channel#exchange}. */
  static byte[] receive(byte[] message) {
    Frame request = new Frame(0, message);
    PostOffice office = OPEN.get(request.text());
    Fields answer = office == null ? new Fields().integer(CLOSED) : office.exchange(request.integer(), request.text(), request.rest());
    return answer.toBytes();
  }

  void send(int type, Fields fields) {
    queuedBytes.addAndGet(fields.size());
    outgoing.add(new Frame(type, fields.toBytes()));
  }

  synchronized void post(String worker, byte[] letter) {
    letters.computeIfAbsent(worker, name -> new ArrayDeque<>()).add(letter);
  }

  synchronized void forget(String worker) {
    letters.remove(worker);
  }

  void close() {
    OPEN.remove(id);
    sender.interrupt();
  }

  private synchronized Fields exchange(int type, String from, byte[] payload) {
    if (payload.length > 0 && queuedBytes.get() > MAX_QUEUED_BYTES) {
      return new Fields().integer(BUSY);
    }
    if (payload.length > 0 || type == WORKER_GONE) {
      send(type, new Fields().text(from).rest(payload));
    }
    Fields answer = new Fields().integer(TAKEN);
    Deque<byte[]> waiting = letters.getOrDefault(from, new ArrayDeque<>());
    while (!waiting.isEmpty() && answer.size() < MAX_ANSWER_BYTES) {
      answer.bytes(waiting.remove());
    }
    if (waiting.isEmpty()) {
      letters.remove(from);
    }
    return answer;
  }

  private void deliver(Link coordinator) {
    try {
      while (true) {
        Frame frame = outgoing.take();
        byte[] body = frame.rest();
        Fields.send(coordinator.out, frame.type, body);
        queuedBytes.addAndGet(-body.length);
      }
    } catch (IOException | InterruptedException e) {
      coordinator.close();
    }
  }
}
