package jobserver.bridge.messages;

/** Sets gauges, which Spark's metric sinks report. */
public final class GaugesCommand implements Message {
  public final NamedValues gauges;

  public GaugesCommand(NamedValues gauges) {
    this.gauges = gauges;
  }

  public static GaugesCommand readFrom(PayloadReader reader) {
    return new GaugesCommand(NamedValues.readFrom(reader));
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.write(gauges);
  }
}
