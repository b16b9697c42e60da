package org.apache.spark.storage;

public class BlockManagerId {
  public native String host();
}
