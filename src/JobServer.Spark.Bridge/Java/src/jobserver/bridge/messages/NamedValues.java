package jobserver.bridge.messages;

import java.util.ArrayList;
import java.util.List;

/** Metrics: all the names, and then a value for each name, as the bits of a double. */
public final class NamedValues implements Message {
  public final List<String> names;
  public final List<Double> values;

  public NamedValues(List<String> names, List<Double> values) {
    this.names = names;
    this.values = values;
  }

  public static NamedValues readFrom(PayloadReader reader) {
    List<String> names = reader.readList(reader::readText);
    List<Double> values = new ArrayList<>();
    for (int i = 0; i < names.size(); i++) {
      values.add(Double.longBitsToDouble(reader.readInt64()));
    }
    return new NamedValues(names, values);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeList(names, writer::writeText);
    for (double value : values) {
      writer.writeInt64(Double.doubleToRawLongBits(value));
    }
  }
}
