package jobserver.bridge;

import java.util.Collections;
import java.util.Iterator;
import java.util.UUID;
import org.apache.spark.api.java.function.PairFlatMapFunction;
import scala.Tuple2;

/**
 * Brings blocks to the coordinator, each after its length. Only the last megabyte is the task's
 * result; the rest overflows through the {@link PostOffice}, so neither the driver's heap nor
 * Spark's limits on results bound the size. The result names the attempt whose overflow counts.
 */
final class Gather implements PairFlatMapFunction<Iterator<byte[]>, Integer, byte[]> {
  private static final long serialVersionUID = 1;
  private static final int PIECE_BYTES = 1 << 20;

  private final Application application;
  private final long call;

  Gather(Application application, long call) {
    this.application = application;
    this.call = call;
  }

  @Override
  public Iterator<Tuple2<Integer, byte[]>> call(Iterator<byte[]> blocks) throws Exception {
    String attempt = UUID.randomUUID().toString();
    Fields piece = new Fields();
    try (Channel channel = new Channel(application, attempt)) {
      while (blocks.hasNext()) {
        byte[] block = blocks.next();
        piece.integer(block.length);
        for (int offset = 0; offset < block.length; ) {
          if (piece.size() >= PIECE_BYTES) {
            channel.exchange(PostOffice.OVERFLOW, new Fields().number(call).rest(piece.toBytes()).toBytes());
            piece = new Fields();
          }
          int length = Math.min(block.length - offset, PIECE_BYTES - piece.size());
          piece.rest(block, offset, length);
          offset += length;
        }
      }
    }
    return Collections.singleton(new Tuple2<>(0, new Fields().text(attempt).bytes(piece.toBytes()).toBytes())).iterator();
  }
}
