package jobserver.bridge;

import java.io.BufferedReader;
import java.io.DataOutputStream;
import java.io.IOException;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.util.ArrayDeque;
import java.util.Deque;
import java.util.List;
import java.util.UUID;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.TimeoutException;

/**
 * A running {@link Program} that listens on loopback. It reads its secret and settings from its
 * standard input, prints its port, and ends when that input closes.
 */
final class Child {
  private static final String LISTENING = "beam-job-server listens for its JVM on port ";
  private static final int KEPT_LINES = 40;

  private final Program program;
  private final Process process;
  private final Thread echo = Housekeeping.daemon("output", this::echo);
  private final String secret = UUID.randomUUID().toString();
  private final CompletableFuture<Integer> port = new CompletableFuture<>();
  private final Deque<String> lastLines = new ArrayDeque<>();

  Child(Program program, List<String> arguments, Fields settings) throws IOException, InterruptedException {
    this.program = program;
    process = program.start(program.command(arguments).redirectErrorStream(true));
    echo.start();
    try {
      Fields all = new Fields().text(secret).text(program.folder.getPath()).rest(settings.toBytes());
      Fields.send(new DataOutputStream(process.getOutputStream()), 0, all.toBytes());
      port.get(2, TimeUnit.MINUTES);
    } catch (IOException | ExecutionException | TimeoutException e) {
      String ending = ending();
      stop();
      throw new IOException("beam-job-server did not get ready: it " + ending, e);
    } catch (InterruptedException e) {
      stop();
      throw e;
    }
  }

  Link dial() throws IOException {
    return Link.dial(Link.LOOPBACK, port.join(), secret);
  }

  boolean isAlive() {
    return process.isAlive();
  }

  boolean succeeded() {
    return !process.isAlive() && process.exitValue() == 0;
  }

  /** Waits a moment for it to end, and then says how it did, as the rest of a sentence. */
  String ending() throws InterruptedException {
    boolean ended = waitFor(2);
    synchronized (lastLines) {
      return (ended ? "ended with exit status " + process.exitValue() + "." : "stopped answering.")
          + (ended && process.exitValue() == 137 ? " That is SIGKILL, which often means that the host ran out of memory." : "")
          + (lastLines.isEmpty() ? "" : " Its last output:\n" + String.join("\n", lastLines));
    }
  }

  boolean waitFor(int seconds) throws InterruptedException {
    boolean ended = process.waitFor(seconds, TimeUnit.SECONDS);
    if (ended) {
      echo.join(1000);
    }
    return ended;
  }

  /** Asks it to end, kills it if it will not, and removes its files. */
  void stop() {
    Housekeeping.close(process.getOutputStream());
    try {
      if (!process.waitFor(30, TimeUnit.SECONDS)) {
        process.destroyForcibly();
      }
    } catch (InterruptedException e) {
      Thread.currentThread().interrupt();
    }
    Housekeeping.delete(program.folder);
  }

  private void echo() {
    try (BufferedReader lines = new BufferedReader(new InputStreamReader(process.getInputStream(), StandardCharsets.UTF_8))) {
      for (String line = lines.readLine(); line != null; line = lines.readLine()) {
        if (!port.isDone() && line.startsWith(LISTENING)) {
          port.complete(Integer.valueOf(line.substring(LISTENING.length())));
          continue;
        }
        System.err.println(line);
        synchronized (lastLines) {
          lastLines.addLast(line);
          if (lastLines.size() > KEPT_LINES) {
            lastLines.removeFirst();
          }
        }
      }
    } catch (IOException e) {
      port.completeExceptionally(e);
    }
    port.completeExceptionally(new IOException("It printed no port."));
  }
}
