package org.apache.spark;

public class SparkConf {
  public SparkConf() {}
  public native SparkConf set(String key, String value);
  public native String get(String key, String otherwise);
}
