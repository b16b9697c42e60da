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
import jobserver.bridge.messages.Message;
import jobserver.bridge.messages.ProgramSettings;
import jobserver.bridge.messages.SetupFrameKind;

/**
 * A beam-job-server that this JVM has started, as an executor's worker or as a job jar's coordinator. ParentJvm.cs is the
 * other side. Any thread may call it.
 *
 * <ol>
 *   <li>This JVM writes a secret and settings to the program's standard input, where no other user can read them.
 *   <li>The program listens on loopback, and prints its port.
 *   <li>This JVM connects as often as it likes, and presents the secret each time.
 *   <li>The program ends when its standard input closes, which also happens if this JVM is killed.
 * </ol>
 *
 * <p>All else that the program prints, its log included, is copied to this JVM's standard error, which is the log of the
 * executor or the driver.
 */
final class RunningProgram {
  private static final String PORT_PREFIX = "beam-job-server listens for its JVM on port ";
  private static final int MAX_KEPT_LINES = 40;
  private static final int START_TIMEOUT_MINUTES = 2;
  private static final int STOP_TIMEOUT_SECONDS = 30;
  private static final int EXIT_WAIT_SECONDS = 2;
  private static final int OUTPUT_WAIT_MILLIS = 1000;
  private static final int SIGKILL_EXIT_STATUS = 137;

  private final UnpackedProgram program;
  private final Process process;
  private final Thread outputReader = Threads.daemon("output", this::readOutput);
  private final String secret = UUID.randomUUID().toString();
  private final CompletableFuture<Integer> port = new CompletableFuture<>();

  /**
   * The tail of the output, for error messages. The C# code keeps such tails in OutputTail, but this one cannot be shared
   * with it: it is needed when the C# process has died.
   */
  private final Deque<String> lastLines = new ArrayDeque<>();

  /** Returns once the program listens. */
  RunningProgram(UnpackedProgram program, List<String> arguments, Message commandSettings)
      throws IOException, InterruptedException {
    this.program = program;
    process = program.start(program.command(arguments).redirectErrorStream(true));
    outputReader.start();
    try {
      ProgramSettings settings = new ProgramSettings(secret, program.folder.getPath(), commandSettings.toBytes());
      Frame.send(new DataOutputStream(process.getOutputStream()), SetupFrameKind.FIRST, settings.toBytes());
      port.get(START_TIMEOUT_MINUTES, TimeUnit.MINUTES);
    } catch (IOException | ExecutionException | TimeoutException e) {
      String exit = describeExit();
      stop();
      throw new IOException("beam-job-server did not get ready: it " + exit, e);
    } catch (InterruptedException e) {
      stop();
      throw e;
    }
  }

  FrameSocket connect() throws IOException {
    return FrameSocket.connect(FrameSocket.LOOPBACK, port.join(), secret);
  }

  boolean isAlive() {
    return process.isAlive();
  }

  boolean succeeded() {
    return !process.isAlive() && process.exitValue() == 0;
  }

  /** Waits briefly for the program to end, and then says how it did, in words that follow the subject of a sentence. */
  String describeExit() throws InterruptedException {
    StringBuilder text = new StringBuilder();
    if (waitForExit(EXIT_WAIT_SECONDS)) {
      text.append("ended with exit status ").append(process.exitValue()).append('.');
      if (process.exitValue() == SIGKILL_EXIT_STATUS) {
        text.append(" That is SIGKILL, which often means that the host ran out of memory.");
      }
    } else {
      text.append("stopped answering.");
    }
    synchronized (lastLines) {
      if (!lastLines.isEmpty()) {
        text.append(" Its last output:\n").append(String.join("\n", lastLines));
      }
    }
    return text.toString();
  }

  /** Returns whether the program has ended. If it has, its last lines have had time to arrive. */
  boolean waitForExit(int seconds) throws InterruptedException {
    boolean ended = process.waitFor(seconds, TimeUnit.SECONDS);
    if (ended) {
      outputReader.join(OUTPUT_WAIT_MILLIS);
    }
    return ended;
  }

  void stop() {
    program.stopAndDelete(process, STOP_TIMEOUT_SECONDS);
  }

  private void readOutput() {
    try (BufferedReader lines = new BufferedReader(new InputStreamReader(process.getInputStream(), StandardCharsets.UTF_8))) {
      for (String line = lines.readLine(); line != null; line = lines.readLine()) {
        onLine(line);
      }
    } catch (IOException e) {
      port.completeExceptionally(e);
    }
    // This has no effect if the port has been printed.
    port.completeExceptionally(new IOException("It printed no port."));
  }

  private void onLine(String line) {
    if (!port.isDone() && line.startsWith(PORT_PREFIX)) {
      port.complete(Integer.valueOf(line.substring(PORT_PREFIX.length())));
      return;
    }
    System.err.println(line);
    synchronized (lastLines) {
      lastLines.addLast(line);
      if (lastLines.size() > MAX_KEPT_LINES) {
        lastLines.removeFirst();
      }
    }
  }
}
