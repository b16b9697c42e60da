package jobserver.bridge;

import java.io.IOException;
import java.util.Map;
import java.util.concurrent.Callable;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import org.apache.spark.SparkConf;
import org.apache.spark.api.java.JavaSparkContext;
import scala.Option;

/** Carries out a coordinator's commands on a SparkContext, several at a time, until it says stop or goes away. */
final class Driver {
  private static final int DESCRIBE = 1;
  private static final int START = 2;
  private static final int PING = 3;
  private static final int STOP = 4;
  private static final int BROADCAST = 5;
  private static final int BROADCAST_HADOOP = 6;
  private static final int DEFINE = 7;
  private static final int COLLECT = 8;
  private static final int CANCEL = 9;
  private static final int RELEASE = 10;
  private static final int POST = 11;
  private static final int FORGET = 12;
  private static final int FILE = 13;
  private static final int GAUGES = 14;
  private static final int ACCUMULATE = 15;

  /** The coordinator pings every few seconds. */
  private static final int SILENCE_MILLIS = 300_000;

  private final Link coordinator;
  private final boolean provided;
  private final PostOffice office;
  private final ExecutorService threads = Executors.newCachedThreadPool(work -> Housekeeping.daemon("command", work));
  private final Map<Long, String> jobGroups = new ConcurrentHashMap<>();
  private final HadoopFiles files;
  private volatile JavaSparkContext spark;
  private volatile Steps steps;
  private volatile Relay relay;
  private volatile Throwable startFailure;

  /** With no context, it makes one when told to, and stops it at the end. */
  Driver(Link coordinator, JavaSparkContext context) {
    this.coordinator = coordinator;
    spark = context;
    provided = context != null;
    office = new PostOffice(coordinator);
    files = new HadoopFiles(() -> spark.hadoopConfiguration());
  }

  void serve() throws IOException {
    try {
      coordinator.socket.setSoTimeout(SILENCE_MILLIS);
      for (Frame command = next(); command.type != STOP; command = next()) {
        dispatch(command.number(), command);
      }
      if (startFailure != null) {
        throw new IOException("The SparkContext did not start.", startFailure);
      }
    } finally {
      end();
    }
  }

  private Frame next() throws IOException {
    try {
      return Frame.read(coordinator.in);
    } catch (IOException e) {
      throw new IOException("The connection to beam-job-server has ended, so its Spark driver stops.", e);
    }
  }

  private void end() {
    office.close();
    coordinator.close();
    Housekeeping.close(relay);
    threads.shutdown();
    files.close();
    if (provided && !spark.sc().isStopped()) {
      jobGroups.values().forEach(spark::cancelJobGroup);
    } else if (!provided && spark != null) {
      spark.stop(); // Kubernetes keeps a driver whose context still runs.
    }
  }

  /** Letters keep their order, and a call's job group is known before any command to cancel it. */
  private void dispatch(long call, Frame command) {
    if (command.type == POST) {
      office.post(command.text(), command.rest());
    } else if (command.type == FORGET) {
      office.forget(command.text());
    } else {
      if (command.type == COLLECT || command.type == ACCUMULATE) {
        jobGroups.put(call, command.text());
      }
      threads.execute(() -> reply(call, () -> carryOut(call, command)));
    }
  }

  private void reply(long call, Callable<Fields> work) {
    Fields reply = new Fields().number(call);
    try {
      byte[] result = work.call().toBytes();
      reply.integer(steps == null || spark.sc().isStopped() ? 0 : spark.defaultParallelism()).flag(true).rest(result);
    } catch (Throwable e) { // Whatever went wrong, the coordinator is waiting to hear of it.
      reply.integer(0).flag(false).text(Housekeeping.describe(e));
    } finally {
      jobGroups.remove(call);
    }
    office.send(PostOffice.REPLY, reply);
  }

  private Fields carryOut(long call, Frame command) throws Exception {
    switch (command.type) {
      case DESCRIBE:
        return describe(command.texts());
      case START:
        return start(command);
      case PING:
        return new Fields().flag(spark != null && spark.sc().isStopped());
      case BROADCAST:
        steps.broadcast(command.text(), command.rest());
        break;
      case BROADCAST_HADOOP:
        steps.broadcastHadoopSettings();
        break;
      case DEFINE:
        steps.define(command);
        break;
      case COLLECT:
        label(call, command);
        return steps.collect(call, command);
      case CANCEL:
        cancel(command.number());
        break;
      case RELEASE:
        steps.release(command);
        break;
      case FILE:
        return files.serve(command);
      case GAUGES:
        Metrics.setGauges(command);
        break;
      case ACCUMULATE:
        label(call, command);
        Metrics.accumulate(spark, command);
        break;
      default:
        throw new IllegalArgumentException("Unknown command " + command.type);
    }
    return new Fields();
  }

  private Fields describe(String[] keys) {
    SparkConf conf = provided ? spark.getConf() : new SparkConf();
    // With no master given, spark-submit fills in local[*].
    boolean masterChosen = !conf.get("spark.master", "local[*]").equals("local[*]")
        || System.getProperty("sun.java.command", "").matches("(?s).*(--master|spark\\.master=).*");
    Fields answer = new Fields().flag(provided).flag(provided || masterChosen);
    for (String key : keys) {
      answer.text(conf.get(key, ""));
    }
    return answer;
  }

  private Fields start(Frame command) throws IOException {
    byte[] workerSetup = command.bytes();
    if (!provided) {
      SparkConf conf = new SparkConf();
      for (int count = command.integer(); count > 0; count--) {
        conf.set(command.text(), command.text());
      }
      try {
        spark = new JavaSparkContext(conf);
      } catch (Throwable e) { // Scala throws checked exceptions without declaring them.
        startFailure = e;
        throw e;
      }
    }
    if (spark.sc().isStopped()) {
      throw new IllegalStateException("The SparkContext has stopped.");
    }
    SparkConf conf = spark.getConf();
    if (!conf.get("spark.plugins", "").contains(BridgePlugin.class.getName())) {
      relay = new Relay(conf);
    }
    steps = new Steps(spark, new Application(office.id, relay, workerSetup, conf.get("spark.local.dir", "")));
    Option<String> ui = spark.sc().uiWebUrl();
    return new Fields().text(spark.version()).text(spark.sc().applicationId()).text(ui.isDefined() ? ui.get() : "");
  }

  /** These hold for this thread, until the next call on it sets them again. */
  private void label(long call, Frame command) {
    spark.setJobGroup(jobGroups.get(call), command.text(), true);
    spark.setCallSite(command.text());
    String pool = command.text();
    if (!provided) {
      spark.setLocalProperty("spark.scheduler.pool", pool);
    }
  }

  /** Spark cancels only the jobs that it has been given, and this one may still be on its way. */
  private void cancel(long call) throws InterruptedException {
    for (String group = jobGroups.get(call); group != null; group = jobGroups.get(call)) {
      spark.cancelJobGroup(group);
      Thread.sleep(100);
    }
  }
}
