package org.apache.spark.rdd;

public interface PartitionCoalescer {
  PartitionGroup[] coalesce(int count, RDD<?> parent);
}
