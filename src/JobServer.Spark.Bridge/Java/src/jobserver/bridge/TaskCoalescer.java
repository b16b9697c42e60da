package jobserver.bridge;

import java.util.List;
import org.apache.spark.HashPartitioner;
import org.apache.spark.Partition;
import org.apache.spark.rdd.PartitionCoalescer;
import org.apache.spark.rdd.PartitionGroup;
import org.apache.spark.rdd.RDD;
import scala.Option;
import scala.collection.JavaConverters;

/**
 * Tells Spark which partitions each task reads, in which order, and where the task would best run. See {@link Steps}.
 *
 * <p>It is never used as a partitioner. Spark 3.5 demands that a coalescer be a scala.Serializable, which Scala 2.13 does
 * not have as a class, and extending one of Spark's own classes inherits the right interface under both versions.
 */
final class TaskCoalescer extends HashPartitioner implements PartitionCoalescer {
  private static final long serialVersionUID = 1;

  // Spark calls coalesce only on the driver, so these need not be sent with each task.
  private final transient int[][] partitionsByTask;
  private final transient String[] locationByTask;

  TaskCoalescer(int[][] partitionsByTask, String[] locationByTask) {
    super(partitionsByTask.length);
    this.partitionsByTask = partitionsByTask;
    this.locationByTask = locationByTask;
  }

  @Override
  public PartitionGroup[] coalesce(int count, RDD<?> parent) {
    Partition[] partitions = parent.partitions();
    PartitionGroup[] groups = new PartitionGroup[partitionsByTask.length];
    for (int task = 0; task < groups.length; task++) {
      String location = locationByTask[task].isEmpty() ? null : locationByTask[task];
      groups[task] = new PartitionGroup(Option.apply(location));
      List<Partition> members = JavaConverters.bufferAsJavaList(groups[task].partitions());
      for (int index : partitionsByTask[task]) {
        members.add(partitions[index]);
      }
    }
    return groups;
  }
}
