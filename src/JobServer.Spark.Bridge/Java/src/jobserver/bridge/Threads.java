package jobserver.bridge;

/** Makes the bridge's threads. All are daemons, so that none keeps a driver or an executor from exiting. */
final class Threads {
  private Threads() {}

  /** The thread is not started. */
  static Thread daemon(String name, Runnable work) {
    Thread thread = new Thread(work, "beam-" + name);
    thread.setDaemon(true);
    return thread;
  }
}
