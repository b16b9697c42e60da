package jobserver.bridge;

import com.codahale.metrics.Gauge;
import com.codahale.metrics.MetricRegistry;
import java.util.Collections;
import java.util.LinkedHashMap;
import java.util.Map;
import jobserver.bridge.messages.NamedValues;
import org.apache.spark.api.java.JavaSparkContext;
import org.apache.spark.util.LongAccumulator;

/** Shows Beam's metrics in Spark's metric sinks and in its UI. MetricPublisher.cs sends them. Any thread may call it. */
final class SparkMetrics {
  private static final int MAX_GAUGES = 10_000;

  /** The gauge that was set longest ago comes first. Those of a finished job stay, so that sinks see its last values. */
  private static final Map<String, SettableGauge> GAUGES = new LinkedHashMap<>();

  /** The registry that {@link #GAUGES} are in. A new SparkContext in the same JVM has a new one. */
  private static MetricRegistry registry;

  private SparkMetrics() {}

  static synchronized void setGauges(NamedValues gauges) {
    if (registry != BridgePlugin.metricRegistry) {
      registry = BridgePlugin.metricRegistry;
      GAUGES.clear();
    }
    if (registry == null) {
      // Without the plugin there is no way to the sinks.
      return;
    }
    for (int i = 0; i < gauges.names.size(); i++) {
      setGauge(gauges.names.get(i), gauges.values.get(i));
    }
  }

  /** Spark shows an accumulator only on a stage that adds to it, so one small task adds all the totals. */
  static void accumulate(JavaSparkContext spark, NamedValues totals) {
    int count = totals.names.size();
    LongAccumulator[] accumulators = new LongAccumulator[count];
    long[] amounts = new long[count];
    for (int i = 0; i < count; i++) {
      accumulators[i] = spark.sc().longAccumulator(totals.names.get(i));
      amounts[i] = Math.round(totals.values.get(i));
    }
    spark.parallelize(Collections.singletonList(new byte[0]), 1).foreach(ignored -> {
      for (int i = 0; i < count; i++) {
        accumulators[i].add(amounts[i]);
      }
    });
  }

  private static void setGauge(String name, double value) {
    // Removing a gauge and putting it back moves it to the end of the order.
    SettableGauge gauge = GAUGES.remove(name);
    if (gauge == null) {
      gauge = new SettableGauge(value);
      registry.register(name, gauge);
    } else {
      gauge.value = value;
    }
    GAUGES.put(name, gauge);

    if (GAUGES.size() > MAX_GAUGES) {
      String oldest = GAUGES.keySet().iterator().next();
      GAUGES.remove(oldest);
      registry.remove(oldest);
    }
  }

  /** Reports a whole number as a long, so that sinks print 42 and not 42.0. */
  private static final class SettableGauge implements Gauge<Number> {
    volatile double value;

    SettableGauge(double value) {
      this.value = value;
    }

    @Override
    public Number getValue() {
      double current = value;
      if (current == (long) current) {
        return (long) current;
      }
      return current;
    }
  }
}
