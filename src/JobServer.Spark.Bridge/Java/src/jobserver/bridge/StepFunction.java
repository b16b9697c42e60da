package jobserver.bridge;

import java.io.IOException;
import java.util.Iterator;
import org.apache.spark.api.java.function.PairFlatMapFunction;
import scala.Tuple2;

/** The function that Spark runs for each task of a step. The first record is the assignment, and the rest are input. */
final class StepFunction implements PairFlatMapFunction<Iterator<byte[]>, Integer, byte[]> {
  private static final long serialVersionUID = 1;

  private final DriverInfo driver;
  private final Broadcasts broadcasts;

  StepFunction(DriverInfo driver, Broadcasts broadcasts) {
    this.driver = driver;
    this.broadcasts = broadcasts;
  }

  @Override
  public Iterator<Tuple2<Integer, byte[]>> call(Iterator<byte[]> records) throws IOException, InterruptedException {
    return new TaskAttempt(records, broadcasts, Worker.getOrStart(driver));
  }
}
