package jobserver.bridge.messages;

/** The frame that comes before any other on a stream. */
public final class SetupFrameKind {
  /** A {@link Hello} on a socket, and a {@link ProgramSettings} on a program's standard input. */
  public static final int FIRST = 0;

  private SetupFrameKind() {}
}
