package jobserver.bridge;

import java.io.File;
import java.io.IOException;
import java.nio.file.Files;
import java.util.ArrayList;
import java.util.Collections;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.UUID;
import jobserver.bridge.messages.DriverFrameKind;
import jobserver.bridge.messages.WorkerFrameKind;
import jobserver.bridge.messages.WorkerSettings;
import org.apache.spark.SparkEnv;

/**
 * An executor's worker: the process {@code beam-job-server worker}, which runs the executor's tasks. SparkWorker.cs is the
 * other side. The first task starts it, and if it dies, the next task starts another. Any thread may call it.
 */
final class Worker {
  /** By the id of the driver. Guarded by the lock of this class. */
  private static final Map<String, Worker> RUNNING = new HashMap<>();

  final RunningProgram process;
  final String host = SparkEnv.get().blockManager().blockManagerId().host();
  private final String id = UUID.randomUUID().toString();
  private final DriverInfo driver;
  private final List<File> scratchFolders = new ArrayList<>();
  private volatile boolean stopping;

  private Worker(DriverInfo driver) throws IOException, InterruptedException {
    this.driver = driver;
    try {
      process = startProcess();
    } catch (IOException e) {
      deleteScratchFolders();
      throw Errors.marked(Errors.FATAL_MARK, "The Beam worker cannot start on the executor at " + host + ". " + e.getMessage());
    } catch (InterruptedException e) {
      deleteScratchFolders();
      throw e;
    }
    Threads.daemon("worker-control", this::runControlConnection).start();
  }

  static synchronized Worker getOrStart(DriverInfo driver) throws IOException, InterruptedException {
    Worker worker = RUNNING.get(driver.id);
    if (worker == null || worker.stopping || !worker.process.isAlive()) {
      worker = new Worker(driver);
      RUNNING.put(driver.id, worker);
    }
    return worker;
  }

  static void stopAll() {
    List<Worker> workers;
    synchronized (Worker.class) {
      workers = new ArrayList<>(RUNNING.values());
    }
    workers.forEach(Worker::stop);
  }

  private RunningProgram startProcess() throws IOException, InterruptedException {
    List<File> localFolders = ExecutorEnvironment.localFolders(driver);
    createScratchFolders(localFolders);
    List<String> scratchPaths = new ArrayList<>();
    for (File folder : scratchFolders) {
      scratchPaths.add(folder.getAbsolutePath());
    }
    WorkerSettings settings = new WorkerSettings(
        id, ExecutorEnvironment.location(host), ExecutorEnvironment.cores(), scratchPaths, driver.workerSetup);

    List<File> programParents = new ArrayList<>(localFolders);
    programParents.addAll(UnpackedProgram.defaultParentFolders());
    return new RunningProgram(UnpackedProgram.unpack(programParents), Collections.singletonList("worker"), settings);
  }

  /**
   * Carries the worker's polls until either side fails. A message may then have been lost, so the worker is stopped. Its
   * running tasks see their connections close, and Spark retries them.
   */
  private void runControlConnection() {
    try (DriverClient client = new DriverClient(driver, id)) {
      try {
        forwardPolls(client);
      } catch (Exception e) {
        if (!stopping) {
          Errors.log("The Beam worker " + id + " is being stopped, as its messages can no longer be carried", e);
        }
      } finally {
        stop();
        reportGone(client);
      }
    }
  }

  /** The worker sets the pace: each frame from it causes one exchange with the driver. */
  private void forwardPolls(DriverClient client) throws Exception {
    try (FrameSocket control = process.connect()) {
      control.send(WorkerFrameKind.CONTROL, Frame.NO_BODY);
      while (true) {
        byte[] batch = control.receive().body;
        byte[] pollAnswer = client.exchange(DriverFrameKind.WORKER_MESSAGES, batch);
        control.send(WorkerFrameKind.POLL, pollAnswer);
      }
    }
  }

  private static void reportGone(DriverClient client) {
    try {
      client.exchange(DriverFrameKind.WORKER_GONE, Frame.NO_BODY);
    } catch (Exception e) {
      // The driver has usually gone first. If it has not, the coordinator forgets the worker after a time of silence.
    }
  }

  private void stop() {
    stopping = true;
    process.stop();
    deleteScratchFolders();
    synchronized (Worker.class) {
      RUNNING.remove(driver.id, this);
    }
  }

  /** Makes one in each local folder that allows it, since a host may have lost one disk of several. */
  private void createScratchFolders(List<File> parents) throws IOException {
    IOException lastFailure = null;
    for (File parent : parents) {
      try {
        Files.createDirectories(parent.toPath());
        scratchFolders.add(Files.createTempDirectory(parent.toPath(), "beam-scratch-").toFile());
      } catch (IOException e) {
        Errors.log("The Beam worker cannot use the local folder " + parent, e);
        lastFailure = e;
      }
    }
    if (scratchFolders.isEmpty()) {
      throw new IOException("None of Spark's local folders can be written to: " + lastFailure, lastFailure);
    }
  }

  private void deleteScratchFolders() {
    scratchFolders.forEach(Resources::deleteQuietly);
  }
}
