package jobserver.bridge;

import java.io.ByteArrayInputStream;
import java.io.ByteArrayOutputStream;
import java.io.Closeable;
import java.io.FileNotFoundException;
import java.io.IOException;
import java.io.InputStream;
import java.io.ObjectInputStream;
import java.io.ObjectOutputStream;
import java.io.OutputStream;
import java.util.Collections;
import java.util.Map;
import java.util.WeakHashMap;
import java.util.concurrent.Callable;
import java.util.concurrent.ConcurrentHashMap;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FileStatus;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.Path;
import org.apache.spark.util.SerializableConfiguration;

/** File operations on any Hadoop file system, a chunk at a time, for the coordinator or a task. */
final class HadoopFiles implements Closeable {
  /** The broadcast that takes the driver's Hadoop settings to executors. */
  static final String SETTINGS = "hadoop";

  private static final int WRITE = 1;
  private static final int READ = 2;
  private static final int ABANDON = 3;
  private static final int DELETE = 4;
  private static final int LIST = 5;

  private static final int OK = 0;
  private static final int NOT_FOUND = 1;
  private static final int FAILED = 2;

  private static final int CHUNK_BYTES = 1 << 20;
  private static final Map<byte[], Configuration> PARSED = Collections.synchronizedMap(new WeakHashMap<>());

  private final Callable<Configuration> configuration;
  private final Map<String, Closeable> transfers = new ConcurrentHashMap<>();

  HadoopFiles(Callable<Configuration> configuration) {
    this.configuration = configuration;
  }

  static byte[] serialize(Configuration configuration) throws IOException {
    ByteArrayOutputStream bytes = new ByteArrayOutputStream();
    try (ObjectOutputStream out = new ObjectOutputStream(bytes)) {
      out.writeObject(new SerializableConfiguration(configuration));
    }
    return bytes.toByteArray();
  }

  static Configuration configuration(Broadcasts broadcasts) throws IOException, ClassNotFoundException {
    byte[] bytes = broadcasts.chunks(SETTINGS).get(0).value();
    Configuration parsed = PARSED.get(bytes);
    if (parsed == null) {
      try (ObjectInputStream in = new ObjectInputStream(new ByteArrayInputStream(bytes))) {
        parsed = ((SerializableConfiguration) in.readObject()).value();
      }
      PARSED.put(bytes, parsed);
    }
    return parsed;
  }

  Fields serve(Frame request) {
    int operation = request.integer();
    String transfer = request.text();
    try {
      Path path = new Path(request.text());
      Fields answer = new Fields().integer(OK);
      switch (operation) {
        case WRITE:
          write(transfer, path, request.flag(), request.flag(), request.rest());
          return answer;
        case READ:
          return read(transfer, path, request.flag(), answer);
        case ABANDON:
          Housekeeping.close(transfers.remove(transfer));
          return answer;
        case DELETE:
          if (!system(path).delete(path, false) && system(path).exists(path)) {
            throw new IOException("The file system would not delete it.");
          }
          return answer;
        case LIST:
          return list(path, answer);
        default:
          throw new IllegalArgumentException("Unknown file operation " + operation);
      }
    } catch (Exception | LinkageError e) { // A file system's missing jar is a LinkageError.
      Housekeeping.close(transfers.remove(transfer));
      return new Fields().integer(e instanceof FileNotFoundException ? NOT_FOUND : FAILED).text(Housekeeping.describe(e));
    }
  }

  @Override
  public void close() {
    transfers.values().forEach(Housekeeping::close);
  }

  /** Hadoop shares each FileSystem over the JVM, so it is never closed. */
  private FileSystem system(Path path) throws Exception {
    return path.getFileSystem(configuration.call());
  }

  private void write(String transfer, Path path, boolean first, boolean last, byte[] chunk) throws Exception {
    if (first) {
      transfers.put(transfer, system(path).create(path, true));
    }
    ((OutputStream) transfers.get(transfer)).write(chunk);
    if (last) {
      transfers.remove(transfer).close();
    }
  }

  private Fields read(String transfer, Path path, boolean first, Fields answer) throws Exception {
    if (first) {
      transfers.put(transfer, system(path).open(path));
    }
    InputStream in = (InputStream) transfers.get(transfer);
    byte[] chunk = new byte[CHUNK_BYTES];
    int length = 0;
    for (int count = 0; count >= 0 && length < chunk.length; length += Math.max(count, 0)) {
      count = in.read(chunk, length, chunk.length - length);
    }
    boolean last = length < chunk.length;
    if (last) {
      transfers.remove(transfer).close();
    }
    return answer.flag(last).rest(chunk, 0, length);
  }

  private Fields list(Path folder, Fields answer) throws Exception {
    for (FileStatus file : system(folder).listStatus(folder)) {
      if (!file.isDirectory()) {
        answer.text(file.getPath().getName()).number(file.getLen());
      }
    }
    return answer;
  }
}
