package jobserver.bridge;

import com.codahale.metrics.Gauge;
import com.codahale.metrics.MetricRegistry;
import java.util.Collections;
import java.util.LinkedHashMap;
import java.util.Map;
import org.apache.spark.api.java.JavaSparkContext;
import org.apache.spark.util.LongAccumulator;

/** Shows named numbers in Spark's metric sinks and in its UI. */
final class Metrics {
  private static final int MAX_GAUGES = 10_000;

  /** Least recently set first. A finished job's gauges stay, so that sinks see its last values. */
  private static final Map<String, Reading> GAUGES = new LinkedHashMap<>(16, 0.75f, true);

  private static MetricRegistry registry;

  private Metrics() {}

  static synchronized void setGauges(Frame command) {
    if (registry != BridgePlugin.registry) {
      registry = BridgePlugin.registry;
      GAUGES.clear();
    }
    for (String name : registry == null ? new String[0] : command.texts()) {
      Reading reading = GAUGES.getOrDefault(name, new Reading());
      reading.value = Double.longBitsToDouble(command.number());
      if (GAUGES.put(name, reading) == null) {
        registry.register(name, reading);
      }
      if (GAUGES.size() > MAX_GAUGES) {
        String oldest = GAUGES.keySet().iterator().next();
        GAUGES.remove(oldest);
        registry.remove(oldest);
      }
    }
  }

  /** Spark shows an accumulator only on a stage that adds to it, so one small task adds the totals. */
  static void accumulate(JavaSparkContext spark, Frame command) {
    String[] names = command.texts();
    LongAccumulator[] accumulators = new LongAccumulator[names.length];
    long[] totals = new long[names.length];
    for (int i = 0; i < names.length; i++) {
      accumulators[i] = spark.sc().longAccumulator(names[i]);
      totals[i] = Math.round(Double.longBitsToDouble(command.number()));
    }
    spark.parallelize(Collections.singletonList(new byte[0]), 1).foreach(ignored -> {
      for (int i = 0; i < totals.length; i++) {
        accumulators[i].add(totals[i]);
      }
    });
  }

  private static final class Reading implements Gauge<Number> {
    volatile double value;

    @Override
    public Number getValue() {
      double now = value;
      if (now == (long) now) {
        return (long) now;
      }
      return now;
    }
  }
}
