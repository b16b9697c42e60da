package jobserver.bridge;

import java.io.Serializable;

/** What every task knows about the driver that sent it. */
final class Application implements Serializable {
  private static final long serialVersionUID = 1;

  /** Of its {@link PostOffice}. */
  final String id;
  /** Null if the plugin's channel is used. */
  final Relay relay;
  /** For the worker, from the coordinator. */
  final byte[] workerSetup;
  /** The spark.local.dir setting, or empty. */
  final String localFolders;

  Application(String id, Relay relay, byte[] workerSetup, String localFolders) {
    this.id = id;
    this.relay = relay;
    this.workerSetup = workerSetup;
    this.localFolders = localFolders;
  }
}
