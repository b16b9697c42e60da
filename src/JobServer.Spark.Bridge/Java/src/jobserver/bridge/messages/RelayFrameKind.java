package jobserver.bridge.messages;

/** The frames on a connection to the relay, after the {@link Hello}. Only JVMs see them. */
public final class RelayFrameKind {
  /** An {@link ExchangeRequest} from the executor, and an {@link ExchangeAnswer} back. */
  public static final int EXCHANGE = 0;

  private RelayFrameKind() {}
}
