package jobserver.bridge;

import java.io.IOException;

/** The main class of the application that a server submits. Its arguments are the server's host and port. */
public final class ServerDriver {
  private ServerDriver() {}

  /** Never calls System.exit: YARN learns of failure from an exception, and of success from a return. */
  public static void main(String[] args) throws IOException {
    String secret = Ticket.find();
    Link server;
    try {
      server = Link.dial(args[0], Integer.parseInt(args[1]), secret);
    } catch (IOException e) {
      throw new IOException("The driver cannot reach beam-job-server at " + args[0] + ":" + args[1]
          + ". Give the server a --driver-callback-host and --driver-callback-port that the cluster can reach.", e);
    }
    new Driver(server, null).serve();
  }
}
