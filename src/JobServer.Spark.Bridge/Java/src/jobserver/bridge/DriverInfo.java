package jobserver.bridge;

import java.io.Serializable;

/** What every task knows about the driver that sent it. It travels in the task's closure. */
final class DriverInfo implements Serializable {
  private static final long serialVersionUID = 1;

  /** The id of the driver's {@link DriverMessageRouter}. */
  final String id;
  /** Null if executors reach the driver through the {@link BridgePlugin}. */
  final Relay relay;
  /** The WorkerSetup of bridge.proto, from the coordinator for each worker. */
  final byte[] workerSetup;
  /** The setting spark.local.dir, or empty. */
  final String localFolders;

  DriverInfo(String id, Relay relay, byte[] workerSetup, String localFolders) {
    this.id = id;
    this.relay = relay;
    this.workerSetup = workerSetup;
    this.localFolders = localFolders;
  }
}
