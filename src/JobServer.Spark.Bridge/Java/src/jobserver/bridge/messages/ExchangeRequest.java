package jobserver.bridge.messages;

/**
 * An executor sends this to the driver, to pass a payload to the coordinator and to fetch messages. Only JVMs see it.
 */
public final class ExchangeRequest implements Message {
  /** Which message router it is for, as several may share a JVM. */
  public final String driverId;
  /** The {@link DriverFrameKind} under which the payload goes on to the coordinator. */
  public final int frameKind;
  public final String sender;
  public final byte[] payload;

  public ExchangeRequest(String driverId, int frameKind, String sender, byte[] payload) {
    this.driverId = driverId;
    this.frameKind = frameKind;
    this.sender = sender;
    this.payload = payload;
  }

  public static ExchangeRequest readFrom(PayloadReader reader) {
    String driverId = reader.readText();
    int frameKind = reader.readInt32();
    String sender = reader.readText();
    byte[] payload = reader.readRest();
    return new ExchangeRequest(driverId, frameKind, sender, payload);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeText(driverId);
    writer.writeInt32(frameKind);
    writer.writeText(sender);
    writer.writeRest(payload);
  }
}
