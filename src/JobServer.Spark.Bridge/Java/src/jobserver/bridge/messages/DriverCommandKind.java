package jobserver.bridge.messages;

/**
 * The frames from the coordinator to the driver. Each starts with a {@link CommandHeader}, and all but Stop, Post and
 * Forget get a reply.
 */
public final class DriverCommandKind {
  /** A {@link DescribeCommand}. */
  public static final int DESCRIBE = 1;
  /** A {@link StartCommand}. */
  public static final int START = 2;
  /** Has no fields. The result is a {@link PingResult}. */
  public static final int PING = 3;
  /** Has no fields. The driver hangs up, and stops the SparkContext if it made it. */
  public static final int STOP = 4;
  /** A {@link BroadcastCommand}. */
  public static final int BROADCAST = 5;
  /** Has no fields. Broadcasts the driver's Hadoop settings, unless that was done before. */
  public static final int BROADCAST_HADOOP = 6;
  /** A {@link DefineCommand}. */
  public static final int DEFINE = 7;
  /** A {@link CollectCommand}. */
  public static final int COLLECT = 8;
  /** A {@link CancelCommand}. */
  public static final int CANCEL = 9;
  /** A {@link ReleaseCommand}. */
  public static final int RELEASE = 10;
  /** A {@link PostCommand}. */
  public static final int POST = 11;
  /** A {@link ForgetCommand}. */
  public static final int FORGET = 12;
  /** A {@link FileRequest}. */
  public static final int FILE = 13;
  /** A {@link GaugesCommand}. */
  public static final int GAUGES = 14;
  /** An {@link AccumulateCommand}. */
  public static final int ACCUMULATE = 15;

  private DriverCommandKind() {}
}
