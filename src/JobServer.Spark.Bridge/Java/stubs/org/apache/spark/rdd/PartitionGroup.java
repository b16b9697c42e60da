package org.apache.spark.rdd;

import org.apache.spark.Partition;
import scala.Option;
import scala.collection.mutable.ArrayBuffer;

public class PartitionGroup {
  public PartitionGroup(Option<String> location) {}
  public native ArrayBuffer<Partition> partitions();
}
