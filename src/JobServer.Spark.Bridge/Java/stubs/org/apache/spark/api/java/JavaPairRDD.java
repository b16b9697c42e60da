package org.apache.spark.api.java;

import org.apache.spark.Partitioner;

public class JavaPairRDD<K, V> {
  public native JavaPairRDD<K, V> partitionBy(Partitioner partitioner);
  public native JavaRDD<V> values();
}
