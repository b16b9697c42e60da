package jobserver.bridge;

import java.io.IOException;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import org.apache.spark.HashPartitioner;
import org.apache.spark.api.java.JavaRDD;
import org.apache.spark.api.java.JavaSparkContext;
import org.apache.spark.rdd.PartitionCoalescer;
import scala.Option;

/** The driver's steps and broadcasts. A step is one shuffle, whose partitions are its buckets. */
final class Steps {
  private final JavaSparkContext spark;
  private final Application application;
  private final Broadcasts broadcasts = new Broadcasts();
  private final Map<String, JavaRDD<byte[]>> steps = new ConcurrentHashMap<>();

  Steps(JavaSparkContext spark, Application application) {
    this.spark = spark;
    this.application = application;
  }

  void broadcast(String name, byte[] chunk) {
    broadcasts.append(name, spark.broadcast(chunk));
  }

  synchronized void broadcastHadoopSettings() throws IOException {
    if (broadcasts.chunks(HadoopFiles.SETTINGS).isEmpty()) {
      broadcast(HadoopFiles.SETTINGS, HadoopFiles.serialize(spark.hadoopConfiguration()));
    }
  }

  /** Runs nothing: collecting a bucket does. */
  void define(Frame command) {
    String key = command.text();
    String name = command.text();
    int buckets = command.integer();
    Broadcasts needed = broadcasts.only(command.texts());
    List<byte[]> assignments = new ArrayList<>();
    for (int count = command.integer(); count > 0; count--) {
      assignments.add(command.bytes());
    }
    spark.setCallSite(name); // A stage is named after the place where its RDD was made.
    steps.put(key, regroup(spark.parallelize(assignments, assignments.size()), command)
        .mapPartitionsToPair(new TaskRun.Body(application, needed))
        .partitionBy(new HashPartitioner(buckets))
        .values()
        .setName(name));
  }

  Fields collect(long call, Frame command) {
    Fields results = new Fields();
    regroup(null, command).mapPartitionsToPair(new Gather(application, call)).values().collect().forEach(results::rest);
    return results;
  }

  /** Cleaning a step's shuffle cleans its ancestors' too, so the coordinator says when that is safe. */
  void release(Frame command) {
    List<JavaRDD<byte[]>> toClean = new ArrayList<>();
    for (String key : command.texts()) {
      JavaRDD<byte[]> step = steps.remove(key);
      if (step != null) {
        toClean.add(step);
      }
    }
    for (String key : command.texts()) {
      steps.remove(key); // Spark's own cleaner takes these, once they are garbage.
    }
    toClean.forEach(step -> step.rdd().cleanShuffleDependencies(false));
    for (String name : command.texts()) {
      broadcasts.destroy(name);
    }
  }

  /** Makes a partition for each task: its assignment, if there are any, and then the buckets it reads. */
  private JavaRDD<byte[]> regroup(JavaRDD<byte[]> assignments, Frame command) {
    List<JavaRDD<byte[]>> inputs = new ArrayList<>();
    int own = assignments == null ? 0 : 1;
    int partitions = 0;
    if (assignments != null) {
      inputs.add(assignments);
      partitions = assignments.getNumPartitions();
    }
    String[] keys = command.texts();
    int[] firstPartition = new int[keys.length];
    for (int i = 0; i < keys.length; i++) {
      JavaRDD<byte[]> step = steps.get(keys[i]);
      if (step == null) {
        throw new IllegalStateException("Step " + keys[i] + " was released, or never ran.");
      }
      inputs.add(step);
      firstPartition[i] = partitions;
      partitions += step.getNumPartitions();
    }

    int[][] members = new int[command.integer()][];
    String[] locations = new String[members.length];
    for (int task = 0; task < members.length; task++) {
      locations[task] = command.text();
      members[task] = new int[own + command.integer()];
      for (int i = 0; i < members[task].length; i++) {
        members[task][i] = i < own ? task : firstPartition[command.integer()] + command.integer();
      }
    }

    @SuppressWarnings({"unchecked", "rawtypes"})
    JavaRDD<byte[]> all = spark.union(inputs.toArray(new JavaRDD[0]));
    Option<PartitionCoalescer> groups = Option.apply(new Groups(members, locations));
    return all.wrapRDD(all.rdd().coalesce(members.length, false, groups, null));
  }
}
