package org.apache.spark.api.plugin;

public interface DriverPlugin {
  void registerMetrics(String appId, PluginContext context);
  Object receive(Object message) throws Exception;
}
