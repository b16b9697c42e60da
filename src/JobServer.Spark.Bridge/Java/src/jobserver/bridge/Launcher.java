package jobserver.bridge;

import java.io.IOException;
import java.lang.ProcessBuilder.Redirect;
import java.util.Arrays;
import java.util.concurrent.TimeUnit;

/** What {@code java -jar beam-job-server.jar} runs. It needs no Spark classes. */
public final class Launcher {
  private Launcher() {}

  public static void main(String[] args) throws InterruptedException {
    try {
      Program program = Program.unpack(Program.usualFolders());
      ProcessBuilder builder = program.command(Arrays.asList(args)).redirectOutput(Redirect.INHERIT).redirectError(Redirect.INHERIT);
      // With this set, the server stops when its standard input closes, so it ends even if this JVM is killed.
      builder.environment().put("BEAM_UNPACKED_INTO", program.folder.getPath());
      Process server = program.start(builder);
      Runtime.getRuntime().addShutdownHook(new Thread(() -> stop(server, program)));
      System.exit(server.waitFor());
    } catch (IOException e) {
      System.err.println(e.getMessage());
      System.exit(1);
    }
  }

  private static void stop(Process server, Program program) {
    Housekeeping.close(server.getOutputStream());
    try {
      if (!server.waitFor(2, TimeUnit.MINUTES)) {
        server.destroyForcibly();
      }
    } catch (InterruptedException e) {
      Thread.currentThread().interrupt();
    }
    Housekeeping.delete(program.folder);
  }
}
