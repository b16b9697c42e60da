package jobserver.bridge.messages;

/** The result of a {@link StartCommand}. */
public final class StartResult implements Message {
  public final String sparkVersion;
  public final String applicationId;
  /** Empty if Spark's UI is off. */
  public final String uiAddress;

  public StartResult(String sparkVersion, String applicationId, String uiAddress) {
    this.sparkVersion = sparkVersion;
    this.applicationId = applicationId;
    this.uiAddress = uiAddress;
  }

  public static StartResult readFrom(PayloadReader reader) {
    String sparkVersion = reader.readText();
    String applicationId = reader.readText();
    String uiAddress = reader.readText();
    return new StartResult(sparkVersion, applicationId, uiAddress);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeText(sparkVersion);
    writer.writeText(applicationId);
    writer.writeText(uiAddress);
  }
}
