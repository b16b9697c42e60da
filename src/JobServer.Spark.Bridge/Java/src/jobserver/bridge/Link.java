package jobserver.bridge;

import java.io.BufferedInputStream;
import java.io.BufferedOutputStream;
import java.io.Closeable;
import java.io.DataInputStream;
import java.io.DataOutputStream;
import java.io.IOException;
import java.net.InetSocketAddress;
import java.net.Proxy;
import java.net.Socket;

/** A TCP connection that carries frames. */
final class Link implements Closeable {
  static final String LOOPBACK = "127.0.0.1";
  static final int BUFFER = 1 << 16;
  private static final int HELLO = 0;
  private static final int PROTOCOL = 1;

  final Socket socket;
  final DataInputStream in;
  final DataOutputStream out;

  Link(Socket socket) throws IOException {
    this.socket = socket;
    socket.setTcpNoDelay(true);
    in = new DataInputStream(new BufferedInputStream(socket.getInputStream(), BUFFER));
    out = new DataOutputStream(new BufferedOutputStream(socket.getOutputStream(), BUFFER));
  }

  /** Connects, and presents the secret that the other side issued. */
  static Link dial(String host, int port, String secret) throws IOException {
    Socket socket = new Socket(Proxy.NO_PROXY);
    try {
      socket.connect(new InetSocketAddress(host, port), 30_000);
      Link link = new Link(socket);
      Fields.send(link.out, HELLO, new Fields().text(secret).integer(PROTOCOL).toBytes());
      return link;
    } catch (IOException e) {
      socket.close();
      throw e;
    }
  }

  @Override
  public void close() {
    Housekeeping.close(socket);
  }
}
