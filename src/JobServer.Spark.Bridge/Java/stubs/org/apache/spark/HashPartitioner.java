package org.apache.spark;

public class HashPartitioner extends Partitioner {
  private static final long serialVersionUID = 0;
  public HashPartitioner(int partitions) {}
}
