package jobserver.bridge.messages;

/** The first frame of a connection that a JVM opens. The listener hangs up unless it issued the secret. */
public final class Hello implements Message {
  public final String secret;
  public final int protocolVersion;

  public Hello(String secret, int protocolVersion) {
    this.secret = secret;
    this.protocolVersion = protocolVersion;
  }

  public static Hello readFrom(PayloadReader reader) {
    String secret = reader.readText();
    int protocolVersion = reader.readInt32();
    return new Hello(secret, protocolVersion);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeText(secret);
    writer.writeInt32(protocolVersion);
  }
}
