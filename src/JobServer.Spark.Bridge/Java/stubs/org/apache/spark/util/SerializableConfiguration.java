package org.apache.spark.util;

import java.io.Serializable;
import org.apache.hadoop.conf.Configuration;

public class SerializableConfiguration implements Serializable {
  private static final long serialVersionUID = 0;
  public SerializableConfiguration(Configuration value) {}
  public native Configuration value();
}
