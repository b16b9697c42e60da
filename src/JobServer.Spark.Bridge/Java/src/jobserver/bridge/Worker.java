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
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import org.apache.spark.SparkEnv;
import org.apache.spark.api.plugin.PluginContext;

/** An executor's worker process. The first task starts it, and the next task after its death starts another. */
final class Worker {
  private static final int CONTROL = 1;
  private static final Map<String, Worker> RUNNING = new HashMap<>();

  final Child process;
  final String host = SparkEnv.get().blockManager().blockManagerId().host();
  private final String id = UUID.randomUUID().toString();
  private final Application application;
  private final List<File> scratch = new ArrayList<>();
  private volatile boolean stopping;

  private Worker(Application application) throws IOException, InterruptedException {
    this.application = application;
    try {
      List<File> parents = localFolders(application);
      makeScratch(parents);
      PluginContext plugin = BridgePlugin.executor;
      String location = plugin == null ? host : "executor_" + host + "_" + plugin.executorID();
      Fields settings = new Fields().text(id).text(location).integer(executorCores()).integer(scratch.size());
      scratch.forEach(folder -> settings.text(folder.getAbsolutePath()));
      parents.addAll(Program.usualFolders());
      process = new Child(Program.unpack(parents), Collections.singletonList("worker"), settings.bytes(application.workerSetup));
    } catch (IOException e) {
      scratch.forEach(Housekeeping::delete);
      throw TaskRun.failure("fatal", "The Beam worker cannot start on the executor at " + host + ". " + e.getMessage());
    } catch (InterruptedException e) {
      scratch.forEach(Housekeeping::delete);
      throw e;
    }
    Housekeeping.daemon("letters", this::carryLetters).start();
  }

  static synchronized Worker of(Application application) throws IOException, InterruptedException {
    Worker worker = RUNNING.get(application.id);
    if (worker == null || worker.stopping || !worker.process.isAlive()) {
      worker = new Worker(application);
      RUNNING.put(application.id, worker);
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

  /** The worker sets the pace: each frame from it is one exchange with the driver. */
  private void carryLetters() {
    try (Channel channel = new Channel(application, id)) {
      try (Link control = process.dial()) {
        Fields.send(control.out, CONTROL, new byte[0]);
        while (true) {
          Fields.send(control.out, 0, channel.exchange(PostOffice.FROM_WORKER, Frame.read(control.in).rest()));
        }
      } finally {
        stop();
        channel.exchange(PostOffice.WORKER_GONE, new byte[0]);
      }
    } catch (Exception ended) {
      // The worker or the driver has gone. Tasks that were running find out for themselves, and say so.
    }
  }

  private void stop() {
    stopping = true;
    process.stop();
    scratch.forEach(Housekeeping::delete);
    synchronized (Worker.class) {
      RUNNING.remove(application.id, this);
    }
  }

  private void makeScratch(List<File> parents) throws IOException {
    IOException refusal = null;
    for (File parent : parents) {
      try {
        Files.createDirectories(parent.toPath());
        scratch.add(Files.createTempDirectory(parent.toPath(), "beam-scratch-").toFile());
      } catch (IOException e) {
        refusal = e;
      }
    }
    if (scratch.isEmpty()) {
      throw new IOException("None of Spark's local folders can be written to: " + refusal, refusal);
    }
  }

  /** Spark's local folders, found as Spark finds them: on YARN, on a standalone worker, on Kubernetes, and by its setting. */
  private static List<File> localFolders(Application application) {
    String yarn = System.getenv("CONTAINER_ID") == null ? null : System.getenv("LOCAL_DIRS");
    String standalone = System.getenv().getOrDefault("SPARK_EXECUTOR_DIRS", "").replace(File.pathSeparatorChar, ',');
    String[] choices = {yarn, standalone, System.getenv("SPARK_LOCAL_DIRS"), application.localFolders, System.getProperty("java.io.tmpdir")};
    List<File> folders = new ArrayList<>();
    for (int i = 0; i < choices.length && folders.isEmpty(); i++) {
      for (String folder : choices[i] == null ? new String[0] : choices[i].split(",")) {
        if (!folder.trim().isEmpty()) {
          folders.add(new File(folder.trim()));
        }
      }
    }
    return folders;
  }

  /** A standalone executor's cores are in no setting, but on its command line. 0 if they are unknown. */
  private static int executorCores() {
    Matcher cores = Pattern.compile("ExecutorBackend .*--cores (\\d{1,6})\\b").matcher(System.getProperty("sun.java.command", ""));
    return cores.find() ? Integer.parseInt(cores.group(1)) : 0;
  }
}
