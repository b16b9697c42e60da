package jobserver.bridge;

import java.util.Collections;
import java.util.Iterator;
import java.util.UUID;
import jobserver.bridge.messages.CollectedTask;
import jobserver.bridge.messages.DriverFrameKind;
import jobserver.bridge.messages.OverflowChunk;
import jobserver.bridge.messages.PayloadWriter;
import org.apache.spark.api.java.function.PairFlatMapFunction;
import scala.Tuple2;

/**
 * The function of a task that brings blocks to the coordinator, each after its length. CollectBuffer.cs is the other side.
 *
 * <p>Only the last megabyte is the task's result. The rest goes ahead through the {@link DriverMessageRouter}, so neither
 * the driver's heap nor spark.driver.maxResultSize bounds the size. Spark may run the task more than once, so the result
 * names the attempt whose chunks count.
 */
final class CollectFunction implements PairFlatMapFunction<Iterator<byte[]>, Integer, byte[]> {
  private static final long serialVersionUID = 1;
  private static final int MAX_CHUNK_BYTES = 1 << 20;
  private static final int UNUSED_KEY = 0;

  private final DriverInfo driver;
  private final long call;

  CollectFunction(DriverInfo driver, long call) {
    this.driver = driver;
    this.call = call;
  }

  @Override
  public Iterator<Tuple2<Integer, byte[]>> call(Iterator<byte[]> blocks) throws Exception {
    String attempt = UUID.randomUUID().toString();
    PayloadWriter chunk = new PayloadWriter();
    try (DriverClient client = new DriverClient(driver, attempt)) {
      while (blocks.hasNext()) {
        byte[] block = blocks.next();
        chunk.writeInt32(block.length);
        int offset = 0;
        while (offset < block.length) {
          if (chunk.size() >= MAX_CHUNK_BYTES) {
            client.exchange(DriverFrameKind.OVERFLOW, new OverflowChunk(call, chunk.toBytes()).toBytes());
            chunk = new PayloadWriter();
          }
          int length = Math.min(block.length - offset, MAX_CHUNK_BYTES - chunk.size());
          chunk.writeRest(block, offset, length);
          offset += length;
        }
      }
    }
    byte[] result = new CollectedTask(attempt, chunk.toBytes()).toBytes();
    return Collections.singleton(new Tuple2<>(UNUSED_KEY, result)).iterator();
  }
}
