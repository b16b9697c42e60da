package jobserver.bridge;

import java.io.FileNotFoundException;
import java.io.IOException;
import java.util.ArrayList;
import java.util.List;
import java.util.Queue;
import java.util.concurrent.ConcurrentLinkedQueue;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import jobserver.bridge.messages.UndeletedFiles;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.Path;

/**
 * Deletes the files of one request, several at a time, because on an object store each deletion takes a few round trips.
 * Hadoop's own API for deleting in bulk is missing from the version that Spark 3.5 has. One thread calls {@link #run}.
 */
final class ParallelDeletion {
  /** This leaves most of S3A's 96 connections to checkpoints and leases. */
  private static final int MAX_THREADS = 32;

  /** The bound is for each request and not for the pool, so that one job's stalled store does not hold up another job's. */
  private static final ExecutorService THREADS = Executors.newCachedThreadPool(work -> Threads.daemon("delete", work));

  private final FileSystem fileSystem;
  private final Path folder;
  private final Queue<String> waiting;
  private final Queue<String> undeleted = new ConcurrentLinkedQueue<>();
  private volatile String lastError = "";

  ParallelDeletion(FileSystem fileSystem, Path folder, List<String> names) {
    this.fileSystem = fileSystem;
    this.folder = folder;
    waiting = new ConcurrentLinkedQueue<>(names);
  }

  /** Blocks until every file has been tried. */
  UndeletedFiles run() throws InterruptedException, ExecutionException {
    // The calling thread is one of those that delete.
    int otherThreads = Math.min(waiting.size(), MAX_THREADS) - 1;
    List<Future<?>> others = new ArrayList<>();
    for (int i = 0; i < otherThreads; i++) {
      others.add(THREADS.submit(this::deleteWaitingFiles));
    }
    deleteWaitingFiles();
    for (Future<?> other : others) {
      other.get();
    }
    return new UndeletedFiles(lastError, new ArrayList<>(undeleted));
  }

  private void deleteWaitingFiles() {
    for (String name = waiting.poll(); name != null; name = waiting.poll()) {
      try {
        delete(new Path(folder, name));
      } catch (FileNotFoundException e) {
        // Some of Hadoop's file systems throw for a missing file, where others return false.
      } catch (IOException | RuntimeException e) {
        lastError = Errors.describe(e);
        undeleted.add(name);
      }
    }
  }

  private void delete(Path path) throws IOException {
    boolean recursive = false;
    boolean deleted = fileSystem.delete(path, recursive);
    // Hadoop also returns false for a file that was not there, which is no failure.
    if (!deleted && fileSystem.exists(path)) {
      throw new IOException("The file system would not delete it.");
    }
  }
}
