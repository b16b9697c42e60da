package jobserver.bridge;

import java.io.File;
import java.io.IOException;
import java.net.JarURLConnection;
import java.net.URISyntaxException;
import java.net.URL;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import jobserver.bridge.messages.Message;
import org.apache.spark.api.java.JavaSparkContext;

/**
 * Runs a job jar for SparkPipelineRunner. It starts the job's coordinator as a process beside the driver, and then serves
 * that process as it would a server. JobJarEngine.cs is the other side.
 */
public final class JobJar {
  private static final String MANIFEST = "BEAM-PIPELINE/pipeline-manifest.json";
  private static final int EXIT_WAIT_SECONDS = 60;

  private JobJar() {}

  /** Finds the jar on the class path that holds a pipeline. */
  public static File find() throws IOException {
    URL manifest = JobJar.class.getResource("/" + MANIFEST);
    if (manifest == null || !manifest.getProtocol().equals("jar")) {
      throw new IOException("No jar on the class path holds a pipeline (" + MANIFEST
          + "). Make one with the pipeline option --output_executable_path.");
    }
    URL jar = ((JarURLConnection) manifest.openConnection()).getJarFileURL();
    try {
      return new File(jar.toURI());
    } catch (URISyntaxException | IllegalArgumentException e) {
      // The class loader did not escape the URL, so its path is already that of the file.
      return new File(jar.getPath());
    }
  }

  /** Throws unless the job succeeds. If the context is null, this makes one and stops it at the end. */
  public static void run(JavaSparkContext context, File jar, String[] args) throws IOException, InterruptedException {
    List<String> arguments = new ArrayList<>(Arrays.asList("run-job-jar", jar.getAbsolutePath()));
    arguments.addAll(Arrays.asList(args));
    UnpackedProgram program = UnpackedProgram.unpack(UnpackedProgram.defaultParentFolders());
    RunningProgram coordinator = new RunningProgram(program, arguments, Message.EMPTY);
    try {
      IOException driverFailure = null;
      try {
        new Driver(coordinator.connect(), context).serve();
      } catch (IOException e) {
        // The coordinator's exit status decides the outcome, and its output explains more than this does.
        driverFailure = e;
      }
      coordinator.waitForExit(EXIT_WAIT_SECONDS);
      if (!coordinator.succeeded()) {
        throw new IOException("The Beam job did not succeed: its coordinator " + coordinator.describeExit(), driverFailure);
      }
    } finally {
      coordinator.stop();
    }
  }
}
