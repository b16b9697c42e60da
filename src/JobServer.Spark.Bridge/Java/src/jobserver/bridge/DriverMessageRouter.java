package jobserver.bridge;

import java.io.IOException;
import java.util.ArrayDeque;
import java.util.ArrayList;
import java.util.Deque;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.UUID;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.LinkedBlockingQueue;
import java.util.concurrent.atomic.AtomicLong;
import jobserver.bridge.messages.DriverFrameKind;
import jobserver.bridge.messages.ExchangeAnswer;
import jobserver.bridge.messages.ExchangeRequest;
import jobserver.bridge.messages.ExchangeStatus;
import jobserver.bridge.messages.ForgetCommand;
import jobserver.bridge.messages.ForwardedMessage;
import jobserver.bridge.messages.PayloadReader;
import jobserver.bridge.messages.PollAnswer;
import jobserver.bridge.messages.PostCommand;

/**
 * Carries messages between the coordinator and the executors, on the driver. Any thread may call it.
 *
 * <p>Everything for the coordinator leaves through one queue, replies included. So what a task sent before it ended
 * arrives before the reply that reports its end, which FailedAttempts.cs and CollectBuffer.cs rely on.
 *
 * <p>Spark gives a driver no way to call an executor, so messages for a worker wait here until it polls. One thread of
 * Spark's RPC serves the polls of every executor, so nothing here may block: when the queue is full, the answer is BUSY.
 */
final class DriverMessageRouter {
  private static final int MAX_QUEUED_BYTES = 32 << 20;
  private static final int MAX_ANSWER_BYTES = 8 << 20;

  /** By id. A user's program may run several job jars on one SparkContext, and each has a router. */
  private static final Map<String, DriverMessageRouter> OPEN = new ConcurrentHashMap<>();

  final String id = UUID.randomUUID().toString();
  private final BlockingQueue<Frame> toCoordinator = new LinkedBlockingQueue<>();
  private final AtomicLong queuedBytes = new AtomicLong();
  private final Map<String, Deque<byte[]>> toWorkers = new HashMap<>();
  private final Thread sender;

  DriverMessageRouter(FrameSocket coordinator) {
    OPEN.put(id, this);
    sender = Threads.daemon("sender", () -> sendQueued(coordinator));
    sender.start();
  }

  /** Takes the bytes of an {@link ExchangeRequest} from a {@link DriverClient}, and returns those of the answer. */
  static byte[] receive(byte[] requestBytes) {
    ExchangeRequest request = ExchangeRequest.readFrom(new PayloadReader(requestBytes));
    DriverMessageRouter router = OPEN.get(request.driverId);
    if (router == null) {
      return new ExchangeAnswer(ExchangeStatus.CLOSED, Frame.NO_BODY).toBytes();
    }
    return router.exchange(request).toBytes();
  }

  void sendToCoordinator(int frameKind, byte[] body) {
    queuedBytes.addAndGet(body.length);
    toCoordinator.add(new Frame(frameKind, body));
  }

  synchronized void post(PostCommand command) {
    toWorkers.computeIfAbsent(command.worker, worker -> new ArrayDeque<>()).add(command.message);
  }

  synchronized void forget(ForgetCommand command) {
    toWorkers.remove(command.worker);
  }

  void close() {
    OPEN.remove(id);
    sender.interrupt();
  }

  private synchronized ExchangeAnswer exchange(ExchangeRequest request) {
    boolean hasPayload = request.payload.length > 0;
    if (hasPayload && queuedBytes.get() > MAX_QUEUED_BYTES) {
      return new ExchangeAnswer(ExchangeStatus.BUSY, Frame.NO_BODY);
    }
    // Most polls are empty, and those go no further than the driver.
    if (hasPayload || request.frameKind == DriverFrameKind.WORKER_GONE) {
      sendToCoordinator(request.frameKind, new ForwardedMessage(request.sender, request.payload).toBytes());
    }
    return new ExchangeAnswer(ExchangeStatus.ACCEPTED, takeMessagesFor(request.sender).toBytes());
  }

  private PollAnswer takeMessagesFor(String worker) {
    List<byte[]> taken = new ArrayList<>();
    Deque<byte[]> waiting = toWorkers.get(worker);
    if (waiting == null) {
      return new PollAnswer(taken);
    }
    long bytes = 0;
    while (!waiting.isEmpty() && bytes < MAX_ANSWER_BYTES) {
      byte[] message = waiting.remove();
      taken.add(message);
      bytes += Integer.BYTES + message.length;
    }
    if (waiting.isEmpty()) {
      toWorkers.remove(worker);
    }
    return new PollAnswer(taken);
  }

  private void sendQueued(FrameSocket coordinator) {
    try {
      while (true) {
        Frame frame = toCoordinator.take();
        coordinator.send(frame.kind, frame.body);
        queuedBytes.addAndGet(-frame.body.length);
      }
    } catch (InterruptedException e) {
      // The router was closed.
    } catch (IOException e) {
      if (OPEN.containsKey(id)) {
        Errors.log("The driver could not send to the coordinator, so it closes the connection", e);
      }
    } finally {
      // This also ends the read that the Driver is waiting in.
      coordinator.close();
    }
  }
}
