package jobserver.bridge;

import java.io.Closeable;
import java.io.IOException;
import java.io.Serializable;
import java.net.InetAddress;
import java.net.ServerSocket;
import java.net.Socket;
import java.nio.charset.StandardCharsets;
import java.security.MessageDigest;
import java.util.Arrays;
import java.util.UUID;
import org.apache.spark.SparkConf;
import org.apache.spark.SparkEnv;

/** A port on the driver that stands in for the plugin's channel, on a SparkContext that was made without the plugin. */
final class Relay implements Closeable, Serializable {
  private static final long serialVersionUID = 1;

  final String host = SparkEnv.get().blockManager().blockManagerId().host();
  final String secret = UUID.randomUUID().toString();
  final int port;
  private final transient ServerSocket listener;

  Relay(SparkConf conf) throws IOException {
    InetAddress address = InetAddress.getByName(conf.get("spark.driver.bindAddress", host));
    listener = new ServerSocket(Integer.parseInt(conf.get("spark.beam.relay.port", "0")), 1024, address);
    port = listener.getLocalPort();
    Housekeeping.daemon("relay", this::accept).start();
  }

  private void accept() {
    try {
      while (true) {
        Socket socket = listener.accept();
        Housekeeping.daemon("relay", () -> serve(socket)).start();
      }
    } catch (IOException closed) {
      close();
    }
  }

  private void serve(Socket socket) {
    try {
      Link link = new Link(socket);
      socket.setSoTimeout(10_000);
      byte[] expected = new Fields().bytes(secret.getBytes(StandardCharsets.UTF_8)).toBytes();
      byte[] presented = Arrays.copyOf(Frame.read(link.in, 256).rest(), expected.length);
      socket.setSoTimeout(0);
      socket.setKeepAlive(true);
      while (MessageDigest.isEqual(expected, presented)) {
        Fields.send(link.out, 0, PostOffice.receive(Frame.read(link.in).rest()));
      }
    } catch (IOException gone) {
      // The executor has finished with it.
    } finally {
      Housekeeping.close(socket);
    }
  }

  @Override
  public void close() {
    Housekeeping.close(listener);
  }
}
