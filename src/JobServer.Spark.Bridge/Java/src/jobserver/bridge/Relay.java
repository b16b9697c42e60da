package jobserver.bridge;

import java.io.Closeable;
import java.io.IOException;
import java.io.Serializable;
import java.net.InetAddress;
import java.net.ServerSocket;
import java.net.Socket;
import java.nio.BufferUnderflowException;
import java.nio.charset.StandardCharsets;
import java.security.MessageDigest;
import java.util.UUID;
import jobserver.bridge.messages.Hello;
import jobserver.bridge.messages.RelayFrameKind;
import org.apache.spark.SparkConf;
import org.apache.spark.SparkEnv;

/**
 * A port on the driver by which executors reach the {@link DriverMessageRouter}, if the user's program made the
 * SparkContext without the {@link BridgePlugin}. Tasks get a serialized copy, which holds only the address and the secret.
 */
final class Relay implements Closeable, Serializable {
  private static final long serialVersionUID = 1;
  private static final int BACKLOG = 1024;
  private static final int HELLO_TIMEOUT_MILLIS = 10_000;
  private static final int NO_TIMEOUT = 0;
  private static final int MAX_HELLO_BYTES = 256;

  final String host = SparkEnv.get().blockManager().blockManagerId().host();
  final String secret = UUID.randomUUID().toString();
  final int port;
  private final transient ServerSocket listener;

  Relay(SparkConf conf) throws IOException {
    InetAddress address = InetAddress.getByName(conf.get("spark.driver.bindAddress", host));
    int requestedPort = Integer.parseInt(conf.get("spark.beam.relay.port", "0"));
    listener = new ServerSocket(requestedPort, BACKLOG, address);
    port = listener.getLocalPort();
    Threads.daemon("relay", this::acceptConnections).start();
  }

  @Override
  public void close() {
    Resources.closeQuietly(listener);
  }

  private void acceptConnections() {
    try {
      while (true) {
        Socket socket = listener.accept();
        Threads.daemon("relay", () -> serve(socket)).start();
      }
    } catch (IOException e) {
      if (!listener.isClosed()) {
        Errors.log("The relay on port " + port + " stops accepting connections from executors", e);
      }
      close();
    }
  }

  private void serve(Socket socket) {
    try {
      FrameSocket executor = new FrameSocket(socket);
      if (!authenticate(executor)) {
        return;
      }
      socket.setSoTimeout(NO_TIMEOUT);
      socket.setKeepAlive(true);
      while (true) {
        byte[] request = executor.receive().body;
        executor.send(RelayFrameKind.EXCHANGE, DriverMessageRouter.receive(request));
      }
    } catch (IOException e) {
      // This is how every connection ends. If the executor still needed it, the executor reports the failure.
    } finally {
      Resources.closeQuietly(socket);
    }
  }

  private boolean authenticate(FrameSocket caller) throws IOException {
    caller.socket.setSoTimeout(HELLO_TIMEOUT_MILLIS);
    Hello hello;
    try {
      hello = Hello.readFrom(Frame.read(caller.in, MAX_HELLO_BYTES).reader());
    } catch (BufferUnderflowException e) {
      return false;
    }
    // This comparison takes the same time wherever the first difference is.
    return MessageDigest.isEqual(secret.getBytes(StandardCharsets.UTF_8), hello.secret.getBytes(StandardCharsets.UTF_8));
  }
}
