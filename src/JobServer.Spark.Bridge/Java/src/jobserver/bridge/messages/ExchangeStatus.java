package jobserver.bridge.messages;

/** What the driver did with an {@link ExchangeRequest}. Only JVMs see it. */
public final class ExchangeStatus {
  public static final int ACCEPTED = 0;
  /** Too much is waiting to go to the coordinator, so the executor must try again. */
  public static final int BUSY = 1;
  /** The coordinator has left. */
  public static final int CLOSED = 2;

  private ExchangeStatus() {}
}
