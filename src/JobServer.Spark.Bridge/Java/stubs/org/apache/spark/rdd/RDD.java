package org.apache.spark.rdd;

import org.apache.spark.Partition;
import scala.Option;
import scala.math.Ordering;

public abstract class RDD<T> {
  public native Partition[] partitions();
  public native void cleanShuffleDependencies(boolean blocking);
  public native RDD<T> coalesce(int count, boolean shuffle, Option<PartitionCoalescer> coalescer, Ordering<T> order);
}
