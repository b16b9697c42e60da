package jobserver.bridge;

import java.io.DataInputStream;
import java.io.DataOutputStream;
import java.io.IOException;
import jobserver.bridge.messages.PayloadReader;

/** The unit of every stream of the bridge: a byte for its kind, a 32-bit big-endian length, and a body of that length. */
final class Frame {
  static final byte[] NO_BODY = new byte[0];

  final int kind;
  final byte[] body;

  Frame(int kind, byte[] body) {
    this.kind = kind;
    this.body = body;
  }

  static Frame read(DataInputStream in) throws IOException {
    return read(in, Integer.MAX_VALUE);
  }

  static Frame read(DataInputStream in, int maxLength) throws IOException {
    int kind = in.readUnsignedByte();
    int length = in.readInt();
    return new Frame(kind, readBytes(in, length, maxLength));
  }

  static byte[] readBytes(DataInputStream in, int length, int maxLength) throws IOException {
    if (length < 0 || length > maxLength) {
      throw new IOException("A message claims to have " + length + " bytes.");
    }
    byte[] bytes = new byte[length];
    in.readFully(bytes);
    return bytes;
  }

  /** Writes a frame, and leaves it in the stream's buffer. */
  static void write(DataOutputStream out, int kind, byte[] body) throws IOException {
    out.writeByte(kind);
    out.writeInt(body.length);
    out.write(body);
  }

  /** Writes a frame, and flushes the stream. */
  static void send(DataOutputStream out, int kind, byte[] body) throws IOException {
    write(out, kind, body);
    out.flush();
  }

  PayloadReader reader() {
    return new PayloadReader(body);
  }
}
