package jobserver.bridge;

import java.io.DataInputStream;
import java.io.IOException;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;

/**
 * A received message. On a stream it is a type byte, a length and its fields. Numbers are
 * big-endian; text, bytes and lists start with their length. Wire/Frames.cs describes each type.
 */
final class Frame {
  final int type;
  private final ByteBuffer body;

  Frame(int type, byte[] body) {
    this.type = type;
    this.body = ByteBuffer.wrap(body);
  }

  static Frame read(DataInputStream in) throws IOException {
    return read(in, Integer.MAX_VALUE);
  }

  static Frame read(DataInputStream in, int limit) throws IOException {
    int type = in.readUnsignedByte();
    return new Frame(type, readBytes(in, in.readInt(), limit));
  }

  static byte[] readBytes(DataInputStream in, int length, int limit) throws IOException {
    if (length < 0 || length > limit) {
      throw new IOException("A message claims to have " + length + " bytes.");
    }
    byte[] bytes = new byte[length];
    in.readFully(bytes);
    return bytes;
  }

  int integer() {
    return body.getInt();
  }

  long number() {
    return body.getLong();
  }

  boolean flag() {
    return integer() != 0;
  }

  byte[] bytes() {
    return take(integer());
  }

  byte[] rest() {
    return take(body.remaining());
  }

  String text() {
    return new String(bytes(), StandardCharsets.UTF_8);
  }

  String[] texts() {
    String[] texts = new String[integer()];
    for (int i = 0; i < texts.length; i++) {
      texts[i] = text();
    }
    return texts;
  }

  private byte[] take(int length) {
    byte[] bytes = new byte[length];
    body.get(bytes);
    return bytes;
  }
}
