import java.io.File;
import java.io.FileNotFoundException;
import java.io.FileOutputStream;
import java.io.IOException;
import java.io.InterruptedIOException;
import java.net.URI;
import java.nio.file.Files;
import java.nio.file.NoSuchFileException;
import java.nio.file.StandardOpenOption;
import java.nio.file.attribute.BasicFileAttributes;
import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.ThreadLocalRandom;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FSDataInputStream;
import org.apache.hadoop.fs.FSDataOutputStream;
import org.apache.hadoop.fs.FileAlreadyExistsException;
import org.apache.hadoop.fs.FileStatus;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.FileUtil;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.fs.RawLocalFileSystem;
import org.apache.hadoop.fs.permission.FsPermission;
import org.apache.hadoop.util.Progressable;

/**
 * A Hadoop file system for tests, which fails and is slow on request. flaky:///a/b is the local path /a/b. Like an object
 * store, it can neither rename nor append. Any thread may call it.
 *
 * <p>Compile it against Spark's jars, put the class on spark.driver.extraClassPath and spark.executor.extraClassPath, and
 * set spark.hadoop.fs.flaky.impl=FlakyFileSystem. These settings also take the prefix spark.hadoop.:
 *
 * <ul>
 *   <li>fs.flaky.failure.rate is the share of calls that fail, half before and half after taking effect. Closing a new
 *       file is a call too, and if it fails before taking effect, half the file is lost.
 *   <li>fs.flaky.delay.millis is added to each call, and fs.flaky.delete.delay.millis also to each deletion.
 *   <li>fs.flaky.outage.file is a local path. Every call fails while there is a file at it, and adds a byte to that file.
 * </ul>
 */
public final class FlakyFileSystem extends FileSystem {
  private static final URI ROOT = URI.create("flaky:///");

  private final RawLocalFileSystem local = new RawLocalFileSystem();
  private double failureRate;
  private long delayMillis;
  private long deleteDelayMillis;
  private String outageFile;

  /** Hadoop makes an instance by reflection, and then calls {@link #initialize}. */
  public FlakyFileSystem() {}

  @Override
  public void initialize(URI uri, Configuration conf) throws IOException {
    super.initialize(uri, conf);
    setConf(conf);
    local.initialize(URI.create("file:///"), conf);
    failureRate = conf.getDouble("fs.flaky.failure.rate", 0);
    delayMillis = conf.getLong("fs.flaky.delay.millis", 0);
    deleteDelayMillis = conf.getLong("fs.flaky.delete.delay.millis", 0);
    outageFile = conf.get("fs.flaky.outage.file");
  }

  @Override
  public URI getUri() {
    return ROOT;
  }

  @Override
  public FSDataInputStream open(Path path, int bufferSize) throws IOException {
    before("open");
    failAtRandom("open");
    return local.open(new Path(fileOf(path).toURI()), bufferSize);
  }

  @Override
  public FSDataOutputStream create(
      Path path, FsPermission permission, boolean overwrite, int bufferSize, short replication, long blockSize, Progressable progress)
      throws IOException {
    before("create");
    File file = fileOf(path);
    if (!overwrite && file.exists()) {
      throw new FileAlreadyExistsException(path.toString());
    }
    Files.createDirectories(file.toPath().getParent());
    Files.write(file.toPath(), new byte[0]);
    failAtRandom("create");
    return new FSDataOutputStream(new FlakyOutputStream(file), statistics);
  }

  @Override
  public boolean delete(Path path, boolean recursive) throws IOException {
    sleep(deleteDelayMillis);
    before("delete");
    boolean deleted = recursive ? FileUtil.fullyDelete(fileOf(path)) : Files.deleteIfExists(fileOf(path).toPath());
    failAtRandom("delete");
    return deleted;
  }

  @Override
  public FileStatus[] listStatus(Path folder) throws IOException {
    before("list");
    String[] names = fileOf(folder).list();
    if (names == null) {
      throw new FileNotFoundException(folder.toString());
    }
    List<FileStatus> files = new ArrayList<>();
    for (String name : names) {
      try {
        files.add(statusOf(new Path(folder, name)));
      } catch (FileNotFoundException e) {
        // The file was deleted during the listing.
      }
    }
    failAtRandom("list");
    return files.toArray(new FileStatus[0]);
  }

  @Override
  public FileStatus getFileStatus(Path path) throws IOException {
    before("status");
    failAtRandom("status");
    return statusOf(path);
  }

  @Override
  public boolean mkdirs(Path folder, FsPermission permission) throws IOException {
    before("mkdirs");
    Files.createDirectories(fileOf(folder).toPath());
    failAtRandom("mkdirs");
    return true;
  }

  @Override
  public FSDataOutputStream append(Path path, int bufferSize, Progressable progress) {
    throw new UnsupportedOperationException("This file system cannot append.");
  }

  @Override
  public boolean rename(Path source, Path target) {
    throw new UnsupportedOperationException("This file system cannot rename.");
  }

  @Override
  public Path getWorkingDirectory() {
    return new Path(ROOT);
  }

  @Override
  public void setWorkingDirectory(Path folder) {
    throw new UnsupportedOperationException("This file system has only absolute paths.");
  }

  private static File fileOf(Path path) {
    return new File(path.toUri().getPath());
  }

  private static void sleep(long millis) throws InterruptedIOException {
    try {
      Thread.sleep(millis);
    } catch (InterruptedException e) {
      Thread.currentThread().interrupt();
      throw new InterruptedIOException("The call was interrupted.");
    }
  }

  private FileStatus statusOf(Path path) throws IOException {
    try {
      BasicFileAttributes file = Files.readAttributes(fileOf(path).toPath(), BasicFileAttributes.class);
      int replication = 1;
      return new FileStatus(
          file.size(), file.isDirectory(), replication, getDefaultBlockSize(path), file.lastModifiedTime().toMillis(), path);
    } catch (NoSuchFileException e) {
      throw new FileNotFoundException(path.toString());
    }
  }

  private void before(String call) throws IOException {
    sleep(delayMillis);
    if (outageFile != null && tryCountInOutage()) {
      throw new IOException("The flaky file system is down.");
    }
    failAtRandom(call);
  }

  /** Returns false if there is no outage. */
  private boolean tryCountInOutage() throws IOException {
    try {
      Files.write(new File(outageFile).toPath(), new byte[] {'.'}, StandardOpenOption.APPEND);
      return true;
    } catch (NoSuchFileException e) {
      return false;
    }
  }

  /** Each call comes here twice, so each time has half the rate. */
  private void failAtRandom(String call) throws IOException {
    if (ThreadLocalRandom.current().nextDouble() < failureRate / 2) {
      throw new IOException("The flaky file system failed a call to " + call + ".");
    }
  }

  /** A new file, whose closing may fail. For one thread. */
  private final class FlakyOutputStream extends FileOutputStream {
    private boolean isClosed;

    FlakyOutputStream(File file) throws FileNotFoundException {
      super(file);
    }

    @Override
    public void close() throws IOException {
      if (isClosed) {
        return;
      }
      isClosed = true;
      try {
        before("close");
      } catch (IOException e) {
        getChannel().truncate(getChannel().size() / 2);
        throw e;
      } finally {
        super.close();
      }
      failAtRandom("close");
    }
  }
}
