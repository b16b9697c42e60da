package org.apache.spark;

import org.apache.spark.util.LongAccumulator;
import scala.Option;

public class SparkContext {
  public native String applicationId();
  public native Option<String> uiWebUrl();
  public native boolean isStopped();
  public native LongAccumulator longAccumulator(String name);
}
