package jobserver.bridge.messages;

/** The answer to an {@link ExchangeRequest}. Only JVMs see it. */
public final class ExchangeAnswer implements Message {
  /** An {@link ExchangeStatus}. */
  public final int status;
  /** A {@link PollAnswer}, which the executor hands to its worker unread. */
  public final byte[] pollAnswer;

  public ExchangeAnswer(int status, byte[] pollAnswer) {
    this.status = status;
    this.pollAnswer = pollAnswer;
  }

  public static ExchangeAnswer readFrom(PayloadReader reader) {
    int status = reader.readInt32();
    byte[] pollAnswer = reader.readRest();
    return new ExchangeAnswer(status, pollAnswer);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeInt32(status);
    writer.writeRest(pollAnswer);
  }
}
