package jobserver.bridge;

import java.io.IOException;
import java.lang.ProcessBuilder.Redirect;
import java.util.Arrays;

/**
 * The main class of {@code java -jar beam-job-server.jar}, which is how Beam's SDKs start a job server. It unpacks the
 * server and runs it, and must load no class of Spark. JarLauncher.cs is the other side.
 */
public final class Launcher {
  /** With this set, the server stops when its standard input closes, so it ends even if this JVM is killed. */
  private static final String FOLDER_VARIABLE = "BEAM_UNPACKED_INTO";
  private static final int STOP_TIMEOUT_SECONDS = 120;

  private Launcher() {}

  public static void main(String[] args) throws InterruptedException {
    try {
      UnpackedProgram program = UnpackedProgram.unpack(UnpackedProgram.defaultParentFolders());
      ProcessBuilder builder = program.command(Arrays.asList(args));
      builder.redirectOutput(Redirect.INHERIT);
      builder.redirectError(Redirect.INHERIT);
      builder.environment().put(FOLDER_VARIABLE, program.folder.getPath());
      Process server = program.start(builder);
      Runtime.getRuntime().addShutdownHook(new Thread(() -> program.stopAndDelete(server, STOP_TIMEOUT_SECONDS)));
      System.exit(server.waitFor());
    } catch (IOException e) {
      System.err.println(e.getMessage());
      System.exit(1);
    }
  }
}
