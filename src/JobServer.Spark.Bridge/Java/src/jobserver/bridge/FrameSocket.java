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
import jobserver.bridge.messages.Hello;
import jobserver.bridge.messages.SetupFrameKind;

/** A TCP connection that carries {@link Frame}s. One thread may read while another writes, and any may close it. */
final class FrameSocket implements Closeable {
  static final String LOOPBACK = "127.0.0.1";
  static final int BUFFER_BYTES = 1 << 16;

  /** Must equal BridgeListener.ProtocolVersion in C#. */
  private static final int PROTOCOL_VERSION = 2;
  private static final int CONNECT_TIMEOUT_MILLIS = 30_000;

  final Socket socket;
  final DataInputStream in;
  final DataOutputStream out;

  FrameSocket(Socket socket) throws IOException {
    this.socket = socket;
    socket.setTcpNoDelay(true);
    in = new DataInputStream(new BufferedInputStream(socket.getInputStream(), BUFFER_BYTES));
    out = new DataOutputStream(new BufferedOutputStream(socket.getOutputStream(), BUFFER_BYTES));
  }

  /** Connects, and presents the secret that the listener expects. */
  static FrameSocket connect(String host, int port, String secret) throws IOException {
    Socket socket = new Socket(Proxy.NO_PROXY);
    try {
      socket.connect(new InetSocketAddress(host, port), CONNECT_TIMEOUT_MILLIS);
      FrameSocket connection = new FrameSocket(socket);
      connection.send(SetupFrameKind.FIRST, new Hello(secret, PROTOCOL_VERSION).toBytes());
      return connection;
    } catch (IOException e) {
      socket.close();
      throw e;
    }
  }

  Frame receive() throws IOException {
    return Frame.read(in);
  }

  void send(int kind, byte[] body) throws IOException {
    Frame.send(out, kind, body);
  }

  @Override
  public void close() {
    Resources.closeQuietly(socket);
  }
}
