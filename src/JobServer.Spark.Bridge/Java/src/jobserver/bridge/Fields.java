package jobserver.bridge;

import java.io.ByteArrayOutputStream;
import java.io.DataOutputStream;
import java.io.IOException;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;

/** The body of a {@link Frame} that is being written. */
final class Fields {
  private final ByteArrayOutputStream body = new ByteArrayOutputStream();

  /** Writes a frame, and does not flush. */
  static void write(DataOutputStream out, int type, byte[] body) throws IOException {
    out.writeByte(type);
    out.writeInt(body.length);
    out.write(body);
  }

  static void send(DataOutputStream out, int type, byte[] body) throws IOException {
    write(out, type, body);
    out.flush();
  }

  Fields integer(int value) {
    return rest(ByteBuffer.allocate(4).putInt(value).array());
  }

  Fields number(long value) {
    return rest(ByteBuffer.allocate(8).putLong(value).array());
  }

  Fields flag(boolean value) {
    return integer(value ? 1 : 0);
  }

  Fields bytes(byte[] value) {
    return integer(value.length).rest(value);
  }

  Fields text(String value) {
    return bytes(value.getBytes(StandardCharsets.UTF_8));
  }

  Fields rest(byte[] value) {
    return rest(value, 0, value.length);
  }

  Fields rest(byte[] value, int offset, int length) {
    body.write(value, offset, length);
    return this;
  }

  int size() {
    return body.size();
  }

  byte[] toBytes() {
    return body.toByteArray();
  }
}
