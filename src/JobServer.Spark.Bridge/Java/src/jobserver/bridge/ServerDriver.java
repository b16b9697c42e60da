package jobserver.bridge;

import java.io.IOException;

/**
 * The main class of the Spark application that a server submits. Its arguments are the host and the port on which the
 * server listens for it. SubmitArguments.cs names this class.
 */
public final class ServerDriver {
  private ServerDriver() {}

  /** Never calls System.exit, because YARN learns of failure from an exception, and of success from a return. */
  public static void main(String[] args) throws IOException {
    String host = args[0];
    int port = Integer.parseInt(args[1]);
    String secret = DriverSecret.find();
    FrameSocket server;
    try {
      server = FrameSocket.connect(host, port, secret);
    } catch (IOException e) {
      throw new IOException("The driver cannot reach beam-job-server at " + host + ":" + port
          + ". Give the server a --driver-callback-host and --driver-callback-port that the cluster can reach.", e);
    }
    new Driver(server, null).serve();
  }
}
