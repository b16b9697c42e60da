package jobserver.bridge;

import java.io.Serializable;
import java.util.ArrayList;
import java.util.Collections;
import java.util.HashMap;
import java.util.List;
import org.apache.spark.broadcast.Broadcast;

/** Named files, each a run of broadcast chunks. The driver has them all, and a step carries those it may need. */
final class Broadcasts implements Serializable {
  private static final long serialVersionUID = 1;

  private final HashMap<String, ArrayList<Broadcast<byte[]>>> files = new HashMap<>();

  synchronized void append(String name, Broadcast<byte[]> chunk) {
    files.computeIfAbsent(name, key -> new ArrayList<>()).add(chunk);
  }

  /** Empty if there is no such file. Even an empty file has a chunk. */
  synchronized List<Broadcast<byte[]>> chunks(String name) {
    return files.containsKey(name) ? new ArrayList<>(files.get(name)) : Collections.emptyList();
  }

  synchronized Broadcasts only(String[] names) {
    Broadcasts some = new Broadcasts();
    for (String name : names) {
      chunks(name).forEach(chunk -> some.append(name, chunk));
    }
    return some;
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
