package jobserver.bridge;

import java.io.BufferedReader;
import java.io.File;
import java.io.FileInputStream;
import java.io.IOException;
import java.io.InputStream;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;

/**
 * Finds the secret that admits this driver to its server, once. It is never an argument or a Spark
 * setting, which other users and the event log could show.
 */
final class Ticket {
  static final String VARIABLE = "SPARK_BEAM_SECRET";
  private static final String FILE = "beam-driver-ticket";

  private Ticket() {}

  /** The environment reaches a driver in client mode or on a standalone cluster; the jar or a shipped file reaches the rest. */
  static String find() throws IOException {
    if (System.getenv(VARIABLE) != null) {
      return System.getenv(VARIABLE);
    }
    try (InputStream in = new File(FILE).isFile() ? new FileInputStream(FILE) : Ticket.class.getResourceAsStream("/" + FILE)) {
      if (in == null) {
        throw new IOException("This driver was not started by beam-job-server: it has no " + VARIABLE + ".");
      }
      return new BufferedReader(new InputStreamReader(in, StandardCharsets.UTF_8)).readLine();
    }
  }
}
