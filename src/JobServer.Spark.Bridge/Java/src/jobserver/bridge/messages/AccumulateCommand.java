package jobserver.bridge.messages;

/** Runs a Spark job of one task, so that Spark's UI shows these totals as accumulators. */
public final class AccumulateCommand implements Message {
  public final SparkJobLabels labels;
  public final NamedValues totals;

  public AccumulateCommand(SparkJobLabels labels, NamedValues totals) {
    this.labels = labels;
    this.totals = totals;
  }

  public static AccumulateCommand readFrom(PayloadReader reader) {
    SparkJobLabels labels = SparkJobLabels.readFrom(reader);
    NamedValues totals = NamedValues.readFrom(reader);
    return new AccumulateCommand(labels, totals);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.write(labels);
    writer.write(totals);
  }
}
