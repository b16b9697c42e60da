package org.apache.spark.broadcast;

import java.io.Serializable;

public abstract class Broadcast<T> implements Serializable {
  private static final long serialVersionUID = 0;
  public native T value();
  public native void destroy();
}
