package org.apache.spark.api.java;

import java.util.Iterator;
import java.util.List;
import org.apache.spark.api.java.function.PairFlatMapFunction;
import org.apache.spark.api.java.function.VoidFunction;
import org.apache.spark.rdd.RDD;

public class JavaRDD<T> {
  public native RDD<T> rdd();
  public native JavaRDD<T> wrapRDD(RDD<T> rdd);
  public native JavaRDD<T> setName(String name);
  public native int getNumPartitions();
  public native <K, V> JavaPairRDD<K, V> mapPartitionsToPair(PairFlatMapFunction<Iterator<T>, K, V> function);
  public native void foreach(VoidFunction<T> function);
  public native List<T> collect();
}
