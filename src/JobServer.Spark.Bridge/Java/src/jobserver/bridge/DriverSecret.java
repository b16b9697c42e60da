package jobserver.bridge;

import java.io.BufferedReader;
import java.io.File;
import java.io.FileInputStream;
import java.io.IOException;
import java.io.InputStream;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;

/**
 * Finds the secret with which this driver connects to its server, which accepts it only once. The secret is never an
 * argument or a Spark setting, because other users could read those in the process list or the event log.
 */
final class DriverSecret {
  static final String VARIABLE = "SPARK_BEAM_SECRET";
  private static final String FILE_NAME = "beam-driver-ticket";

  private DriverSecret() {}

  /**
   * The environment of spark-submit reaches a driver in client mode or on a standalone cluster. Any other driver finds the
   * secret in a file that was shipped to its working folder, or else in this jar.
   */
  static String find() throws IOException {
    String fromEnvironment = System.getenv(VARIABLE);
    if (fromEnvironment != null) {
      return fromEnvironment;
    }
    try (InputStream in = openFile()) {
      if (in == null) {
        throw new IOException("This driver was not started by beam-job-server: it has no " + VARIABLE + ".");
      }
      return new BufferedReader(new InputStreamReader(in, StandardCharsets.UTF_8)).readLine();
    }
  }

  private static InputStream openFile() throws IOException {
    if (new File(FILE_NAME).isFile()) {
      return new FileInputStream(FILE_NAME);
    }
    return DriverSecret.class.getResourceAsStream("/" + FILE_NAME);
  }
}
