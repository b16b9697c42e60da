package jobserver.bridge;

import java.io.Closeable;
import java.io.IOException;
import jobserver.bridge.messages.ExchangeAnswer;
import jobserver.bridge.messages.ExchangeRequest;
import jobserver.bridge.messages.ExchangeStatus;
import jobserver.bridge.messages.PayloadReader;
import jobserver.bridge.messages.RelayFrameKind;
import org.apache.spark.api.plugin.PluginContext;

/**
 * Lets one thread of an executor call the {@link DriverMessageRouter}. It uses the {@link Relay} if the driver has one,
 * and otherwise Spark's RPC, through the {@link BridgePlugin}.
 */
final class DriverClient implements Closeable {
  private static final int BUSY_RETRY_MILLIS = 20;
  private static final int RELAY_TIMEOUT_MILLIS = 120_000;

  private final DriverInfo driver;
  private final String sender;
  private FrameSocket relayConnection;

  DriverClient(DriverInfo driver, String sender) {
    this.driver = driver;
    this.sender = sender;
  }

  /**
   * Passes a payload on to the coordinator, and returns a PollAnswer with the messages that wait for this sender. If this
   * throws, the payload or the messages may have been lost, so the caller must give up and not try again.
   */
  byte[] exchange(int frameKind, byte[] payload) throws Exception {
    byte[] request = new ExchangeRequest(driver.id, frameKind, sender, payload).toBytes();
    while (true) {
      byte[] answerBytes = driver.relay == null ? askThroughPlugin(request) : askThroughRelay(request);
      ExchangeAnswer answer = ExchangeAnswer.readFrom(new PayloadReader(answerBytes));
      if (answer.status == ExchangeStatus.ACCEPTED) {
        return answer.pollAnswer;
      }
      if (answer.status == ExchangeStatus.CLOSED) {
        throw new IOException("The Beam coordinator has left this Spark application.");
      }
      Thread.sleep(BUSY_RETRY_MILLIS);
    }
  }

  @Override
  public void close() {
    Resources.closeQuietly(relayConnection);
  }

  private static byte[] askThroughPlugin(byte[] request) throws Exception {
    PluginContext plugin = BridgePlugin.executorContext;
    if (plugin == null) {
      throw new IOException("This executor has not loaded " + BridgePlugin.class.getName() + " from spark.plugins.");
    }
    return (byte[]) plugin.ask(request);
  }

  private byte[] askThroughRelay(byte[] request) throws IOException {
    if (relayConnection == null) {
      relayConnection = FrameSocket.connect(driver.relay.host, driver.relay.port, driver.relay.secret);
      relayConnection.socket.setSoTimeout(RELAY_TIMEOUT_MILLIS);
    }
    relayConnection.send(RelayFrameKind.EXCHANGE, request);
    return relayConnection.receive().body;
  }
}
