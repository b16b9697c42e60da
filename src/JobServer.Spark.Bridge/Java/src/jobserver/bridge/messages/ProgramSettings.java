package jobserver.bridge.messages;

/** The one frame that a JVM writes to the standard input of a beam-job-server that it has started. */
public final class ProgramSettings implements Message {
  /** What the JVM will present when it connects. */
  public final String secret;
  /** Where the JVM unpacked the program. */
  public final String programFolder;
  /** A {@link WorkerSettings} for a worker, and empty for the coordinator of a job jar. */
  public final byte[] commandSettings;

  public ProgramSettings(String secret, String programFolder, byte[] commandSettings) {
    this.secret = secret;
    this.programFolder = programFolder;
    this.commandSettings = commandSettings;
  }

  public static ProgramSettings readFrom(PayloadReader reader) {
    String secret = reader.readText();
    String programFolder = reader.readText();
    byte[] commandSettings = reader.readRest();
    return new ProgramSettings(secret, programFolder, commandSettings);
  }

  @Override
  public void writeTo(PayloadWriter writer) {
    writer.writeText(secret);
    writer.writeText(programFolder);
    writer.writeRest(commandSettings);
  }
}
