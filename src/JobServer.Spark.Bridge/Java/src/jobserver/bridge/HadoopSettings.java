package jobserver.bridge;

import java.io.ByteArrayInputStream;
import java.io.ByteArrayOutputStream;
import java.io.IOException;
import java.io.ObjectInputStream;
import java.io.ObjectOutputStream;
import java.util.Collections;
import java.util.Map;
import java.util.WeakHashMap;
import org.apache.hadoop.conf.Configuration;
import org.apache.spark.util.SerializableConfiguration;

/** Carries the driver's Hadoop settings to executors in a broadcast, so that both open the same file systems. */
final class HadoopSettings {
  /** Must equal BroadcastNames.HadoopSettings in C#. */
  static final String BROADCAST_NAME = "hadoop";

  /** Parsing is slow, so each result is kept for as long as Spark keeps the bytes that it came from. */
  private static final Map<byte[], Configuration> PARSED = Collections.synchronizedMap(new WeakHashMap<>());

  private HadoopSettings() {}

  static byte[] serialize(Configuration configuration) throws IOException {
    ByteArrayOutputStream bytes = new ByteArrayOutputStream();
    try (ObjectOutputStream out = new ObjectOutputStream(bytes)) {
      out.writeObject(new SerializableConfiguration(configuration));
    }
    return bytes.toByteArray();
  }

  static Configuration from(Broadcasts broadcasts) throws IOException, ClassNotFoundException {
    byte[] bytes = broadcasts.chunks(BROADCAST_NAME).get(0).value();
    Configuration parsed = PARSED.get(bytes);
    if (parsed == null) {
      try (ObjectInputStream in = new ObjectInputStream(new ByteArrayInputStream(bytes))) {
        parsed = ((SerializableConfiguration) in.readObject()).value();
      }
      PARSED.put(bytes, parsed);
    }
    return parsed;
  }
}
