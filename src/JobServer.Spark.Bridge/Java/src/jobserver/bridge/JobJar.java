package jobserver.bridge;

import java.io.File;
import java.io.IOException;
import java.net.JarURLConnection;
import java.net.URISyntaxException;
import java.net.URL;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import org.apache.spark.api.java.JavaSparkContext;

/** Runs a job jar: starts its coordinator beside the driver, and then serves it as it would a server. */
public final class JobJar {
  private static final String MANIFEST = "BEAM-PIPELINE/pipeline-manifest.json";

  private JobJar() {}

  /** The jar on the class path that holds a pipeline. */
  public static File find() throws IOException {
    URL manifest = JobJar.class.getResource("/" + MANIFEST);
    if (manifest == null || !manifest.getProtocol().equals("jar")) {
      throw new IOException("No jar on the class path holds a pipeline (" + MANIFEST
          + "). Make one with the pipeline option --output_executable_path.");
    }
    URL jar = ((JarURLConnection) manifest.openConnection()).getJarFileURL();
    try {
      return new File(jar.toURI());
    } catch (URISyntaxException | IllegalArgumentException unescaped) {
      return new File(jar.getPath());
    }
  }

  /** Returns if the job ends well. With no context, it makes one and stops it. */
  public static void run(JavaSparkContext context, File jar, String[] args) throws IOException, InterruptedException {
    List<String> arguments = new ArrayList<>(Arrays.asList("run-job-jar", jar.getAbsolutePath()));
    arguments.addAll(Arrays.asList(args));
    Child coordinator = new Child(Program.unpack(Program.usualFolders()), arguments, new Fields());
    try {
      IOException broken = null;
      try {
        new Driver(coordinator.dial(), context).serve();
      } catch (IOException e) {
        broken = e;
      }
      coordinator.waitFor(60);
      if (!coordinator.succeeded()) {
        throw new IOException("The Beam job did not succeed: its coordinator " + coordinator.ending(), broken);
      }
    } finally {
      coordinator.stop();
    }
  }
}
