package org.apache.spark.api.plugin;

import com.codahale.metrics.MetricRegistry;

public interface PluginContext {
  MetricRegistry metricRegistry();
  String executorID();
  Object ask(Object message) throws Exception;
}
