package jobserver.bridge;

import java.io.Closeable;
import java.io.IOException;
import org.apache.spark.api.plugin.PluginContext;

/** An executor thread's way to the {@link PostOffice}: the plugin's channel, or else the {@link Relay}. */
final class Channel implements Closeable {
  private final Application application;
  private final String sender;
  private Link relay;

  Channel(Application application, String sender) {
    this.application = application;
    this.sender = sender;
  }

  /**
   * Passes a payload on to the coordinator, if it is not empty, and returns the sender's letters.
   * After a failure either may be lost, so the caller must give up.
   */
  byte[] exchange(int type, byte[] payload) throws Exception {
    byte[] request = new Fields().text(application.id).integer(type).text(sender).rest(payload).toBytes();
    while (true) {
      Frame answer = ask(request);
      int status = answer.integer();
      if (status == PostOffice.TAKEN) {
        return answer.rest();
      }
      if (status == PostOffice.CLOSED) {
        throw new IOException("The Beam coordinator has left this Spark application.");
      }
      Thread.sleep(20);
    }
  }

  private Frame ask(byte[] request) throws Exception {
    if (application.relay == null) {
      PluginContext plugin = BridgePlugin.executor;
      if (plugin == null) {
        throw new IOException("This executor has not loaded " + BridgePlugin.class.getName() + " from spark.plugins.");
      }
      return new Frame(0, (byte[]) plugin.ask(request));
    }
    if (relay == null) {
      relay = Link.dial(application.relay.host, application.relay.port, application.relay.secret);
      relay.socket.setSoTimeout(120_000);
    }
    Fields.send(relay.out, 0, request);
    return Frame.read(relay.in);
  }

  @Override
  public void close() {
    Housekeeping.close(relay);
  }
}
