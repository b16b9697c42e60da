package org.apache.spark.util;

import java.io.Serializable;

public class LongAccumulator implements Serializable {
  private static final long serialVersionUID = 0;
  public native void add(long amount);
}
