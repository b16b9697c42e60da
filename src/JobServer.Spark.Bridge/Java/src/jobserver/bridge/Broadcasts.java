package jobserver.bridge;

import java.io.Serializable;
import java.util.ArrayList;
import java.util.Collections;
import java.util.HashMap;
import java.util.List;
import org.apache.spark.broadcast.Broadcast;

/**
 * Named files, each of which is a list of Spark broadcasts. The driver has them all, and each step's closure has those
 * that its tasks may fetch. Any thread may call it.
 */
final class Broadcasts implements Serializable {
  private static final long serialVersionUID = 1;

  private final HashMap<String, ArrayList<Broadcast<byte[]>>> files = new HashMap<>();

  synchronized void append(String name, Broadcast<byte[]> chunk) {
    files.computeIfAbsent(name, key -> new ArrayList<>()).add(chunk);
  }

  /** Returns an empty list only if there is no such file, because even an empty file has a chunk. */
  synchronized List<Broadcast<byte[]>> chunks(String name) {
    List<Broadcast<byte[]>> chunks = files.get(name);
    if (chunks == null) {
      return Collections.emptyList();
    }
    return new ArrayList<>(chunks);
  }

  /** Returns the files that have these names. A name that no file has is ignored. */
  synchronized Broadcasts subset(List<String> names) {
    Broadcasts subset = new Broadcasts();
    for (String name : names) {
      for (Broadcast<byte[]> chunk : chunks(name)) {
        subset.append(name, chunk);
      }
    }
    return subset;
  }

  void destroy(String name) {
    List<Broadcast<byte[]>> chunks;
    synchronized (this) {
      chunks = chunks(name);
      files.remove(name);
    }
    chunks.forEach(Broadcast::destroy);
  }
}
