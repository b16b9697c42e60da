package com.codahale.metrics;

public class MetricRegistry {
  public native <T extends Metric> T register(String name, T metric);
  public native boolean remove(String name);
}
