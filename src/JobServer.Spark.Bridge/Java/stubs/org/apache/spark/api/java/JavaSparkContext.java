package org.apache.spark.api.java;

import java.util.List;
import org.apache.hadoop.conf.Configuration;
import org.apache.spark.SparkConf;
import org.apache.spark.SparkContext;
import org.apache.spark.broadcast.Broadcast;

public class JavaSparkContext {
  public JavaSparkContext(SparkConf conf) {}
  public native SparkContext sc();
  public native SparkConf getConf();
  public native String version();
  public native String master();
  public native Integer defaultParallelism();
  public native Configuration hadoopConfiguration();
  public native <T> Broadcast<T> broadcast(T value);
  public native <T> JavaRDD<T> parallelize(List<T> items, int slices);
  public native <T> JavaRDD<T> union(JavaRDD<T>[] rdds);
  public native void setJobGroup(String group, String description, boolean interruptOnCancel);
  public native void setCallSite(String site);
  public native void setLocalProperty(String key, String value);
  public native void cancelJobGroup(String group);
  public native void stop();
}
