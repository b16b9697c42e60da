package jobserver.bridge;

import java.io.ByteArrayOutputStream;
import java.io.Closeable;
import java.io.FileNotFoundException;
import java.io.IOException;
import java.io.InputStream;
import java.io.OutputStream;
import java.nio.file.AccessDeniedException;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.concurrent.Callable;
import java.util.concurrent.ConcurrentHashMap;
import jobserver.bridge.messages.FileAnswerHeader;
import jobserver.bridge.messages.FileAnswerStatus;
import jobserver.bridge.messages.FileChunk;
import jobserver.bridge.messages.FileListing;
import jobserver.bridge.messages.FileOperation;
import jobserver.bridge.messages.FileRequest;
import jobserver.bridge.messages.ListedFile;
import jobserver.bridge.messages.Message;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FileStatus;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.fs.UnsupportedFileSystemException;
import org.apache.hadoop.security.AccessControlException;

/**
 * Serves file requests on any Hadoop file system: on the driver for the coordinator, and on an executor for one task.
 * RemoteFileStore.cs is the other side. Different transfers may be served by different threads at once.
 */
final class HadoopFiles implements Closeable {
  private static final int CHUNK_BYTES = 1 << 20;
  private static final int READ_BUFFER_BYTES = 16 << 10;

  private final Callable<Configuration> configuration;

  /** The open stream of each transfer that is under way. */
  private final Map<String, Closeable> transfers = new ConcurrentHashMap<>();

  HadoopFiles(Callable<Configuration> configuration) {
    this.configuration = configuration;
  }

  /** Returns the whole answer, which reports any failure. */
  Message serve(FileRequest request) {
    try {
      return FileAnswerHeader.OK.followedBy(execute(request));
    } catch (Exception | LinkageError e) {
      // A file system whose jar is missing throws a LinkageError.
      abandon(request.transfer);
      return new FileAnswerHeader(statusOf(e), Errors.describe(e));
    }
  }

  @Override
  public void close() {
    transfers.values().forEach(Resources::closeQuietly);
  }

  private static int statusOf(Throwable error) {
    if (error instanceof FileNotFoundException) {
      return FileAnswerStatus.NOT_FOUND;
    }
    boolean isDenied = error instanceof AccessControlException || error instanceof AccessDeniedException;
    boolean isUnknownFileSystem = error instanceof UnsupportedFileSystemException
        || error instanceof LinkageError
        || error.getCause() instanceof ClassNotFoundException;
    return isDenied || isUnknownFileSystem ? FileAnswerStatus.NON_RETRYABLE : FileAnswerStatus.FAILED;
  }

  private Message execute(FileRequest request) throws Exception {
    Path path = new Path(request.path);
    switch (request.operation) {
      case FileOperation.WRITE:
        write(request, path);
        return Message.EMPTY;
      case FileOperation.READ:
        return read(request, path);
      case FileOperation.ABANDON:
        abandon(request.transfer);
        return Message.EMPTY;
      case FileOperation.DELETE:
        return new ParallelDeletion(fileSystemOf(path), path, request.names).run();
      case FileOperation.LIST:
        return list(path);
      default:
        throw new IllegalArgumentException("Unknown file operation " + request.operation);
    }
  }

  /** Hadoop shares each FileSystem over the whole JVM, so it is never closed here. */
  private FileSystem fileSystemOf(Path path) throws Exception {
    return path.getFileSystem(configuration.call());
  }

  private void write(FileRequest request, Path path) throws Exception {
    if (request.isFirst) {
      boolean overwrite = true;
      transfers.put(request.transfer, fileSystemOf(path).create(path, overwrite));
    }
    OutputStream out = (OutputStream) transfers.get(request.transfer);
    out.write(request.chunk);
    if (request.isLast) {
      transfers.remove(request.transfer).close();
    }
  }

  private FileChunk read(FileRequest request, Path path) throws Exception {
    if (request.isFirst) {
      transfers.put(request.transfer, fileSystemOf(path).open(path));
    }
    byte[] chunk = readChunk((InputStream) transfers.get(request.transfer));
    boolean isLast = chunk.length < CHUNK_BYTES;
    if (isLast) {
      transfers.remove(request.transfer).close();
    }
    return new FileChunk(isLast, chunk);
  }

  /** Returns a full chunk, unless the stream ends first. Most files are far smaller than a chunk, so the array grows as needed. */
  private static byte[] readChunk(InputStream in) throws IOException {
    ByteArrayOutputStream chunk = new ByteArrayOutputStream();
    byte[] buffer = new byte[READ_BUFFER_BYTES];
    while (chunk.size() < CHUNK_BYTES) {
      int count = in.read(buffer, 0, Math.min(buffer.length, CHUNK_BYTES - chunk.size()));
      if (count < 0) {
        break;
      }
      chunk.write(buffer, 0, count);
    }
    return chunk.toByteArray();
  }

  private void abandon(String transfer) {
    Resources.closeQuietly(transfers.remove(transfer));
  }

  private FileListing list(Path folder) throws Exception {
    List<ListedFile> files = new ArrayList<>();
    for (FileStatus file : fileSystemOf(folder).listStatus(folder)) {
      if (!file.isDirectory()) {
        files.add(new ListedFile(file.getPath().getName(), file.getLen()));
      }
    }
    return new FileListing(files);
  }
}
