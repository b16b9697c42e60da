package jobserver.bridge;

import java.io.IOException;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import jobserver.bridge.messages.BroadcastCommand;
import jobserver.bridge.messages.CollectResult;
import jobserver.bridge.messages.CollectedTask;
import jobserver.bridge.messages.DefineCommand;
import jobserver.bridge.messages.PayloadReader;
import jobserver.bridge.messages.ReleaseCommand;
import jobserver.bridge.messages.ShuffleBucket;
import jobserver.bridge.messages.ShuffleReads;
import jobserver.bridge.messages.TaskReads;
import org.apache.spark.HashPartitioner;
import org.apache.spark.api.java.JavaRDD;
import org.apache.spark.api.java.JavaSparkContext;
import org.apache.spark.rdd.PartitionCoalescer;
import scala.Option;

/**
 * The RDDs and broadcasts that the driver keeps for the coordinator. Any thread may call it. A step is one Spark shuffle,
 * whose partitions are the step's buckets. ShuffleSteps.cs tells the whole life of a step, and this class builds its RDD:
 *
 * <ol>
 *   <li>{@code parallelize} makes a partition for each task, which holds only the task's assignment.
 *   <li>{@code union} appends all the partitions of each earlier step that is read.
 *   <li>{@code coalesce} picks the partitions of each task: its assignment, and then the buckets that it reads. This moves
 *       no data, and a bucket that no task picks is never fetched.
 *   <li>{@code mapPartitionsToPair} runs a {@link TaskAttempt}, which yields pairs of a bucket and a block.
 *   <li>{@code partitionBy} is the shuffle. An Integer is its own hash, so bucket b becomes partition b.
 * </ol>
 *
 * <p>For example, a step has two tasks and reads steps A, with three buckets, and B, with two. The union has the
 * assignments at 0 and 1, A at 2 to 4, and B at 5 and 6. If task 1 reads bucket 2 of A and bucket 0 of B, its partitions
 * are 1, 4 and 5.
 */
final class Steps {
  private final JavaSparkContext spark;
  private final DriverInfo driver;
  private final Broadcasts broadcasts = new Broadcasts();
  private final Map<String, JavaRDD<byte[]>> outputByKey = new ConcurrentHashMap<>();

  Steps(JavaSparkContext spark, DriverInfo driver) {
    this.spark = spark;
    this.driver = driver;
  }

  void broadcast(BroadcastCommand command) {
    broadcasts.append(command.name, spark.broadcast(command.chunk));
  }

  synchronized void broadcastHadoopSettings() throws IOException {
    if (broadcasts.chunks(HadoopSettings.BROADCAST_NAME).isEmpty()) {
      byte[] settings = HadoopSettings.serialize(spark.hadoopConfiguration());
      broadcasts.append(HadoopSettings.BROADCAST_NAME, spark.broadcast(settings));
    }
  }

  /** Runs nothing. Spark runs the step's tasks when one of its buckets is first collected. */
  void define(DefineCommand command) {
    // Spark names a stage after the call site at which its RDD was made.
    spark.setCallSite(command.name);
    JavaRDD<byte[]> assignments = spark.parallelize(command.assignments, command.assignments.size());
    JavaRDD<byte[]> output = partitionByTask(assignments, command.reads)
        .mapPartitionsToPair(new StepFunction(driver, broadcasts.subset(command.broadcasts)))
        .partitionBy(new HashPartitioner(command.buckets))
        .values()
        .setName(command.name);
    outputByKey.put(command.key, output);
  }

  /** Runs one Spark job, and blocks until it ends. */
  CollectResult collect(long call, ShuffleReads reads) {
    List<byte[]> results = partitionByTask(null, reads)
        .mapPartitionsToPair(new CollectFunction(driver, call))
        .values()
        .collect();
    List<CollectedTask> tasks = new ArrayList<>();
    for (byte[] result : results) {
      tasks.add(CollectedTask.readFrom(new PayloadReader(result)));
    }
    return new CollectResult(tasks);
  }

  /** Cleaning a step's shuffle cleans those of its ancestors too. Lineage.cs decides when that is safe. */
  void release(ReleaseCommand command) {
    List<JavaRDD<byte[]>> toClean = new ArrayList<>();
    for (String key : command.stepsToClean) {
      // A step with no tasks was never defined.
      JavaRDD<byte[]> output = outputByKey.remove(key);
      if (output != null) {
        toClean.add(output);
      }
    }
    for (String key : command.stepsToForget) {
      outputByKey.remove(key);
    }
    boolean blocking = false;
    for (JavaRDD<byte[]> output : toClean) {
      output.rdd().cleanShuffleDependencies(blocking);
    }
    for (String name : command.broadcasts) {
      broadcasts.destroy(name);
    }
  }

  /** Makes an RDD with one partition for each task. The assignments are null for a collect, whose tasks have none. */
  private JavaRDD<byte[]> partitionByTask(JavaRDD<byte[]> assignments, ShuffleReads reads) {
    List<JavaRDD<byte[]>> inputs = new ArrayList<>();
    int partitionCount = 0;
    if (assignments != null) {
      inputs.add(assignments);
      partitionCount = assignments.getNumPartitions();
    }
    int[] firstPartitionByStep = new int[reads.steps.size()];
    for (int step = 0; step < firstPartitionByStep.length; step++) {
      JavaRDD<byte[]> output = outputOf(reads.steps.get(step));
      inputs.add(output);
      firstPartitionByStep[step] = partitionCount;
      partitionCount += output.getNumPartitions();
    }

    @SuppressWarnings({"unchecked", "rawtypes"})
    JavaRDD<byte[]> union = spark.union(inputs.toArray(new JavaRDD[0]));
    Option<PartitionCoalescer> coalescer = Option.apply(coalescerFor(reads.tasks, firstPartitionByStep, assignments != null));
    boolean shuffle = false;
    return union.wrapRDD(union.rdd().coalesce(reads.tasks.size(), shuffle, coalescer, null));
  }

  private JavaRDD<byte[]> outputOf(String key) {
    JavaRDD<byte[]> output = outputByKey.get(key);
    if (output == null) {
      throw new IllegalStateException("Step " + key + " was released, or never ran.");
    }
    return output;
  }

  private static TaskCoalescer coalescerFor(List<TaskReads> tasks, int[] firstPartitionByStep, boolean hasAssignments) {
    int[][] partitionsByTask = new int[tasks.size()][];
    String[] locationByTask = new String[tasks.size()];
    for (int task = 0; task < tasks.size(); task++) {
      List<Integer> partitions = new ArrayList<>();
      if (hasAssignments) {
        // The assignments come first in the union, so that of task i is partition i.
        partitions.add(task);
      }
      for (ShuffleBucket read : tasks.get(task).buckets) {
        partitions.add(firstPartitionByStep[read.stepIndex] + read.bucket);
      }
      partitionsByTask[task] = partitions.stream().mapToInt(Integer::intValue).toArray();
      locationByTask[task] = tasks.get(task).preferredLocation;
    }
    return new TaskCoalescer(partitionsByTask, locationByTask);
  }
}
