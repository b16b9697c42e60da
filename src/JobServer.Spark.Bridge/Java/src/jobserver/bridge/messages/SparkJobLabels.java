package jobserver.bridge.messages;

/** How a Spark job is shown in Spark's UI, scheduled and cancelled. */
public final class SparkJobLabels implements Message {
  /** Unique to the Spark job, because Spark cancels by group. */
  public final String jobGroup;
  public final String description;
  public final String callSite;
  /** A pool of Spark's fair scheduler. */
  public final String pool;

  public SparkJobLabels(String jobGroup, String description, String callSite, String pool) {
    this.jobGroup = jobGroup;
    this.description = description;
    this.callSite = callSite;
    this.pool = pool;
  }

  public static SparkJobLabels readFrom(PayloadReader reader) {
    String jobGroup = reader.readText();
    String description = reader.readText();
    String callSite = reader.readText();
    String pool = reader.readText();
    return new SparkJobLabels(jobGroup, description, callSite, pool);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeText(jobGroup);
    writer.writeText(description);
    writer.writeText(callSite);
    writer.writeText(pool);
  }
}
