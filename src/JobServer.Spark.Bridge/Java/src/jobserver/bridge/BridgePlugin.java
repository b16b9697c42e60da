package jobserver.bridge;

import com.codahale.metrics.Gauge;
import com.codahale.metrics.MetricRegistry;
import java.util.Map;
import org.apache.spark.api.plugin.DriverPlugin;
import org.apache.spark.api.plugin.ExecutorPlugin;
import org.apache.spark.api.plugin.PluginContext;
import org.apache.spark.api.plugin.SparkPlugin;

/**
 * Lets executors call the driver over Spark's own RPC, and lets the driver publish to Spark's metric sinks. Spark loads
 * it from the setting spark.plugins, in which users name it, so its name must not change.
 */
public final class BridgePlugin implements SparkPlugin {
  /** Null unless this JVM is a driver that has loaded the plugin. */
  static volatile MetricRegistry metricRegistry;
  /** Null unless this JVM is an executor that has loaded the plugin. */
  static volatile PluginContext executorContext;

  @Override
  public DriverPlugin driverPlugin() {
    return new DriverPlugin() {
      @Override
      public void registerMetrics(String appId, PluginContext context) {
        metricRegistry = context.metricRegistry();
        // Spark ignores a registry that is empty when this method returns.
        metricRegistry.register("up", (Gauge<Long>) () -> 1L);
      }

      @Override
      public Object receive(Object message) {
        return DriverMessageRouter.receive((byte[]) message);
      }
    };
  }

  @Override
  public ExecutorPlugin executorPlugin() {
    return new ExecutorPlugin() {
      @Override
      public void init(PluginContext context, Map<String, String> extraConf) {
        executorContext = context;
      }

      @Override
      public void shutdown() {
        Worker.stopAll();
      }
    };
  }
}
