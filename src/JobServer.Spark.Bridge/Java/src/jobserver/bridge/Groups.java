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
 * Says which partitions each task reads, in order, and where it would best run.
 *
 * <p>Spark 3.5 demands scala.Serializable of a coalescer, which Scala 2.13 lacks. Extending a Spark
 * class inherits the right marker on both.
 */
final class Groups extends HashPartitioner implements PartitionCoalescer {
  private static final long serialVersionUID = 1;

  private final transient int[][] members;
  private final transient String[] locations;

  Groups(int[][] members, String[] locations) {
    super(members.length);
    this.members = members;
    this.locations = locations;
  }

  @Override
  public PartitionGroup[] coalesce(int count, RDD<?> parent) {
    Partition[] partitions = parent.partitions();
    PartitionGroup[] groups = new PartitionGroup[members.length];
    for (int i = 0; i < groups.length; i++) {
      groups[i] = new PartitionGroup(Option.apply(locations[i].isEmpty() ? null : locations[i]));
      List<Partition> group = JavaConverters.bufferAsJavaList(groups[i].partitions());
      for (int index : members[i]) {
        group.add(partitions[index]);
      }
    }
    return groups;
  }
}
