package jobserver.bridge;

import java.io.IOException;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.concurrent.Callable;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import jobserver.bridge.messages.AccumulateCommand;
import jobserver.bridge.messages.BroadcastCommand;
import jobserver.bridge.messages.CancelCommand;
import jobserver.bridge.messages.CollectCommand;
import jobserver.bridge.messages.CommandError;
import jobserver.bridge.messages.CommandHeader;
import jobserver.bridge.messages.ConfEntry;
import jobserver.bridge.messages.DefineCommand;
import jobserver.bridge.messages.DescribeCommand;
import jobserver.bridge.messages.DescribeResult;
import jobserver.bridge.messages.DriverCommandKind;
import jobserver.bridge.messages.DriverFrameKind;
import jobserver.bridge.messages.FileRequest;
import jobserver.bridge.messages.ForgetCommand;
import jobserver.bridge.messages.GaugesCommand;
import jobserver.bridge.messages.Message;
import jobserver.bridge.messages.PayloadReader;
import jobserver.bridge.messages.PingResult;
import jobserver.bridge.messages.PostCommand;
import jobserver.bridge.messages.ReleaseCommand;
import jobserver.bridge.messages.ReplyHeader;
import jobserver.bridge.messages.SparkJobLabels;
import jobserver.bridge.messages.StartCommand;
import jobserver.bridge.messages.StartResult;
import org.apache.spark.SparkConf;
import org.apache.spark.api.java.JavaSparkContext;
import scala.Option;

/**
 * Carries out a coordinator's commands on a SparkContext, until the coordinator sends Stop or goes away.
 * DriverConnection.cs is the other side. One thread reads the commands, and each then runs on a thread of its own, because
 * a Spark job blocks the thread that submits it.
 */
final class Driver {
  /** The coordinator pings every few seconds, so after this long it has gone. */
  private static final int MAX_SILENCE_MILLIS = 300_000;
  private static final int CANCEL_RETRY_MILLIS = 100;
  private static final int UNKNOWN_PARALLELISM = 0;

  /** What spark-submit fills in when it is given no master. */
  private static final String DEFAULT_MASTER = "local[*]";

  private final FrameSocket coordinator;
  private final boolean contextProvided;
  private final DriverMessageRouter router;
  private final HadoopFiles files;
  private final ExecutorService commandThreads = Executors.newCachedThreadPool(work -> Threads.daemon("command", work));

  /** The job group of each call that is running a Spark job, or is about to. */
  private final Map<Long, String> jobGroups = new ConcurrentHashMap<>();

  private volatile JavaSparkContext spark;
  private volatile Steps steps;
  private volatile Relay relay;
  private volatile Throwable startFailure;

  /** If the context is null, the driver makes one at the Start command, and stops it at the end. */
  Driver(FrameSocket coordinator, JavaSparkContext context) {
    this.coordinator = coordinator;
    spark = context;
    contextProvided = context != null;
    router = new DriverMessageRouter(coordinator);
    files = new HadoopFiles(() -> spark.hadoopConfiguration());
  }

  void serve() throws IOException {
    try {
      coordinator.socket.setSoTimeout(MAX_SILENCE_MILLIS);
      for (Frame frame = receive(); frame.kind != DriverCommandKind.STOP; frame = receive()) {
        dispatch(frame.kind, frame.reader());
      }
      if (startFailure != null) {
        throw new IOException("The SparkContext did not start.", startFailure);
      }
    } finally {
      shutDown();
    }
  }

  private Frame receive() throws IOException {
    try {
      return coordinator.receive();
    } catch (IOException e) {
      throw new IOException("The connection to beam-job-server has ended, so its Spark driver stops.", e);
    }
  }

  private void shutDown() {
    router.close();
    coordinator.close();
    Resources.closeQuietly(relay);
    commandThreads.shutdown();
    files.close();
    if (contextProvided) {
      if (!spark.sc().isStopped()) {
        jobGroups.values().forEach(spark::cancelJobGroup);
      }
    } else if (spark != null) {
      // Kubernetes keeps a driver whose context still runs.
      spark.stop();
    }
  }

  /** Does on the reading thread only what must keep its order, and hands the rest to another thread. */
  private void dispatch(int kind, PayloadReader body) {
    long call = CommandHeader.readFrom(body).call;
    switch (kind) {
      case DriverCommandKind.POST:
        router.post(PostCommand.readFrom(body));
        break;
      case DriverCommandKind.FORGET:
        router.forget(ForgetCommand.readFrom(body));
        break;
      case DriverCommandKind.COLLECT:
        CollectCommand collect = CollectCommand.readFrom(body);
        startSparkJob(call, collect.labels, () -> steps.collect(call, collect.reads));
        break;
      case DriverCommandKind.ACCUMULATE:
        AccumulateCommand accumulate = AccumulateCommand.readFrom(body);
        startSparkJob(call, accumulate.labels, () -> {
          SparkMetrics.accumulate(spark, accumulate.totals);
          return Message.EMPTY;
        });
        break;
      default:
        commandThreads.execute(() -> runAndReply(call, () -> execute(kind, body)));
        break;
    }
  }

  private void startSparkJob(long call, SparkJobLabels labels, Callable<Message> job) {
    // The group is noted before the next command is read, since that may be the one to cancel this call.
    jobGroups.put(call, labels.jobGroup);
    commandThreads.execute(() -> runAndReply(call, () -> {
      applyLabels(labels);
      return job.call();
    }));
  }

  private void runAndReply(long call, Callable<Message> work) {
    byte[] reply;
    try {
      Message result = work.call();
      reply = new ReplyHeader(call, parallelism(), true).followedBy(result).toBytes();
    } catch (Throwable e) {
      // Whatever went wrong, the coordinator is waiting for a reply.
      CommandError error = new CommandError(Errors.describe(e));
      reply = new ReplyHeader(call, UNKNOWN_PARALLELISM, false).followedBy(error).toBytes();
    } finally {
      jobGroups.remove(call);
    }
    router.sendToCoordinator(DriverFrameKind.REPLY, reply);
  }

  private int parallelism() {
    if (steps == null || spark.sc().isStopped()) {
      return UNKNOWN_PARALLELISM;
    }
    return spark.defaultParallelism();
  }

  private Message execute(int kind, PayloadReader body) throws Exception {
    switch (kind) {
      case DriverCommandKind.DESCRIBE:
        return describe(DescribeCommand.readFrom(body));
      case DriverCommandKind.START:
        return start(StartCommand.readFrom(body));
      case DriverCommandKind.PING:
        return new PingResult(spark != null && spark.sc().isStopped());
      case DriverCommandKind.FILE:
        return files.serve(FileRequest.readFrom(body));
      case DriverCommandKind.BROADCAST:
        steps.broadcast(BroadcastCommand.readFrom(body));
        return Message.EMPTY;
      case DriverCommandKind.BROADCAST_HADOOP:
        steps.broadcastHadoopSettings();
        return Message.EMPTY;
      case DriverCommandKind.DEFINE:
        steps.define(DefineCommand.readFrom(body));
        return Message.EMPTY;
      case DriverCommandKind.CANCEL:
        cancel(CancelCommand.readFrom(body));
        return Message.EMPTY;
      case DriverCommandKind.RELEASE:
        steps.release(ReleaseCommand.readFrom(body));
        return Message.EMPTY;
      case DriverCommandKind.GAUGES:
        SparkMetrics.setGauges(GaugesCommand.readFrom(body).gauges);
        return Message.EMPTY;
      default:
        throw new IllegalArgumentException("Unknown command " + kind);
    }
  }

  private DescribeResult describe(DescribeCommand command) {
    SparkConf conf = contextProvided ? spark.getConf() : new SparkConf();
    List<String> values = new ArrayList<>();
    for (String key : command.keys) {
      values.add(conf.get(key, ""));
    }
    return new DescribeResult(contextProvided, contextProvided || isMasterChosen(conf), values);
  }

  /** If the master is spark-submit's default, only the command line shows whether the user asked for it. */
  private static boolean isMasterChosen(SparkConf conf) {
    if (!conf.get("spark.master", DEFAULT_MASTER).equals(DEFAULT_MASTER)) {
      return true;
    }
    return System.getProperty("sun.java.command", "").matches("(?s).*(--master|spark\\.master=).*");
  }

  private StartResult start(StartCommand command) throws IOException {
    if (!contextProvided) {
      createContext(command.conf);
    }
    if (spark.sc().isStopped()) {
      throw new IllegalStateException("The SparkContext has stopped.");
    }

    SparkConf conf = spark.getConf();
    if (!conf.get("spark.plugins", "").contains(BridgePlugin.class.getName())) {
      relay = new Relay(conf);
    }
    steps = new Steps(spark, new DriverInfo(router.id, relay, command.workerSetup, conf.get("spark.local.dir", "")));

    Option<String> uiAddress = spark.sc().uiWebUrl();
    return new StartResult(spark.version(), spark.sc().applicationId(), uiAddress.isDefined() ? uiAddress.get() : "");
  }

  private void createContext(List<ConfEntry> entries) {
    SparkConf conf = new SparkConf();
    for (ConfEntry entry : entries) {
      conf.set(entry.key, entry.value);
    }
    try {
      spark = new JavaSparkContext(conf);
    } catch (Throwable e) {
      // Scala throws checked exceptions without declaring them, so no narrower type would catch them all.
      startFailure = e;
      throw e;
    }
  }

  /** Spark keeps these for the current thread, until the next job on that thread sets them again. */
  private void applyLabels(SparkJobLabels labels) {
    boolean interruptOnCancel = true;
    spark.setJobGroup(labels.jobGroup, labels.description, interruptOnCancel);
    spark.setCallSite(labels.callSite);
    if (!contextProvided) {
      spark.setLocalProperty("spark.scheduler.pool", labels.pool);
    }
  }

  /** Spark cancels only jobs that it already has, and this one may still be on its way, so this repeats until the call ends. */
  private void cancel(CancelCommand command) throws InterruptedException {
    while (true) {
      String group = jobGroups.get(command.call);
      if (group == null) {
        return;
      }
      spark.cancelJobGroup(group);
      Thread.sleep(CANCEL_RETRY_MILLIS);
    }
  }
}
