package jobserver.bridge.messages;

import java.nio.BufferUnderflowException;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.util.ArrayList;
import java.util.List;
import java.util.function.Supplier;

/**
 * Reads the fields of a {@link Message} from the body of a frame. For one thread. Every method throws
 * {@link BufferUnderflowException} if the body is cut short.
 */
public final class PayloadReader {
  private final ByteBuffer body;

  public PayloadReader(byte[] body) {
    this.body = ByteBuffer.wrap(body);
  }

  public boolean atEnd() {
    return !body.hasRemaining();
  }

  public int readInt32() {
    return body.getInt();
  }

  public long readInt64() {
    return body.getLong();
  }

  public boolean readFlag() {
    return readInt32() != 0;
  }

  public byte[] readBytes() {
    return take(readInt32());
  }

  public String readText() {
    return new String(readBytes(), StandardCharsets.UTF_8);
  }

  public byte[] readRest() {
    return take(body.remaining());
  }

  public <T> List<T> readList(Supplier<T> readItem) {
    int count = readInt32();
    List<T> items = new ArrayList<>();
    for (int i = 0; i < count; i++) {
      items.add(readItem.get());
    }
    return items;
  }

  /** Reads a list that is the last field, and so has no count. */
  public <T> List<T> readToEnd(Supplier<T> readItem) {
    List<T> items = new ArrayList<>();
    while (!atEnd()) {
      items.add(readItem.get());
    }
    return items;
  }

  private byte[] take(int length) {
    // A Hello comes from a caller that is not authenticated yet, so a length is checked before it is allocated.
    if (length < 0 || length > body.remaining()) {
      throw new BufferUnderflowException();
    }
    byte[] bytes = new byte[length];
    body.get(bytes);
    return bytes;
  }
}
