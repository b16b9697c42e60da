package org.apache.spark;

import java.io.Serializable;

public abstract class Partitioner implements Serializable {
  private static final long serialVersionUID = 0;
}
