package jobserver.bridge.messages;

import java.io.ByteArrayOutputStream;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.util.List;
import java.util.function.Consumer;

/** Builds the body of a frame from the fields of a {@link Message}. For one thread. */
public final class PayloadWriter {
  private final ByteArrayOutputStream body = new ByteArrayOutputStream();

  public void writeInt32(int value) {
    writeRest(ByteBuffer.allocate(Integer.BYTES).putInt(value).array());
  }

  public void writeInt64(long value) {
    writeRest(ByteBuffer.allocate(Long.BYTES).putLong(value).array());
  }

  public void writeFlag(boolean value) {
    writeInt32(value ? 1 : 0);
  }

  public void writeBytes(byte[] value) {
    writeInt32(value.length);
    writeRest(value);
  }

  public void writeText(String value) {
    writeBytes(value.getBytes(StandardCharsets.UTF_8));
  }

  /** Writes a last field, which needs no length. */
  public void writeRest(byte[] value) {
    writeRest(value, 0, value.length);
  }

  public void writeRest(byte[] value, int offset, int length) {
    body.write(value, offset, length);
  }

  public void write(Message message) {
    message.writeTo(this);
  }

  public <T> void writeList(List<T> items, Consumer<T> writeItem) {
    writeInt32(items.size());
    writeToEnd(items, writeItem);
  }

  /** Writes a list that is the last field, and so needs no count. */
  public <T> void writeToEnd(List<T> items, Consumer<T> writeItem) {
    items.forEach(writeItem);
  }

  public int size() {
    return body.size();
  }

  public byte[] toBytes() {
    return body.toByteArray();
  }
}
