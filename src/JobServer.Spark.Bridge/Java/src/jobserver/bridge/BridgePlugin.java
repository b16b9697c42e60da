package jobserver.bridge;

import com.codahale.metrics.Gauge;
import com.codahale.metrics.MetricRegistry;
import java.util.Map;
import org.apache.spark.api.plugin.DriverPlugin;
import org.apache.spark.api.plugin.ExecutorPlugin;
import org.apache.spark.api.plugin.PluginContext;
import org.apache.spark.api.plugin.SparkPlugin;

/** Gives executors a channel to the driver, and the driver a way to Spark's metric sinks. */
public final class BridgePlugin implements SparkPlugin {
  static volatile MetricRegistry registry;
  static volatile PluginContext executor;

  @Override
  public DriverPlugin driverPlugin() {
    return new DriverPlugin() {
      @Override
      public void registerMetrics(String appId, PluginContext context) {
        registry = context.metricRegistry();
        registry.register("up", (Gauge<Long>) () -> 1L); // Spark ignores a registry that starts empty.
      }

      @Override
      public Object receive(Object message) {
        return PostOffice.receive((byte[]) message);
      }
    };
  }

  @Override
  public ExecutorPlugin executorPlugin() {
    return new ExecutorPlugin() {
      @Override
      public void init(PluginContext context, Map<String, String> extraConf) {
        executor = context;
      }

      @Override
      public void shutdown() {
        Worker.stopAll();
      }
    };
  }
}
