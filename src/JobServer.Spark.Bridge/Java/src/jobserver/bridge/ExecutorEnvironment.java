package jobserver.bridge;

import java.io.File;
import java.util.ArrayList;
import java.util.List;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import org.apache.spark.api.plugin.PluginContext;

/** Facts about this executor that its {@link Worker} needs, and that Spark has no public method for. */
final class ExecutorEnvironment {
  private static final Pattern CORES_ARGUMENT = Pattern.compile("ExecutorBackend .*--cores (\\d{1,6})\\b");

  private ExecutorEnvironment() {}

  /** Spark's local folders, from the same sources and in the same order as Spark finds them. */
  static List<File> localFolders(DriverInfo driver) {
    boolean onYarn = System.getenv("CONTAINER_ID") != null;
    String fromYarn = onYarn ? variable("LOCAL_DIRS") : "";
    String fromStandalone = variable("SPARK_EXECUTOR_DIRS").replace(File.pathSeparatorChar, ',');
    String fromKubernetes = variable("SPARK_LOCAL_DIRS");
    String[] sources = {fromYarn, fromStandalone, fromKubernetes, driver.localFolders, System.getProperty("java.io.tmpdir", "")};
    for (String source : sources) {
      List<File> folders = splitFolders(source);
      if (!folders.isEmpty()) {
        return folders;
      }
    }
    return new ArrayList<>();
  }

  /** A standalone executor's cores are in no setting, but only on its command line. Returns 0 if they are not there. */
  static int cores() {
    Matcher cores = CORES_ARGUMENT.matcher(System.getProperty("sun.java.command", ""));
    return cores.find() ? Integer.parseInt(cores.group(1)) : 0;
  }

  /** This executor, as Spark names a preferred location. Without the plugin its id is unknown, and the host has to do. */
  static String location(String host) {
    PluginContext plugin = BridgePlugin.executorContext;
    if (plugin == null) {
      return host;
    }
    return "executor_" + host + "_" + plugin.executorID();
  }

  private static String variable(String name) {
    return System.getenv().getOrDefault(name, "");
  }

  private static List<File> splitFolders(String commaSeparated) {
    List<File> folders = new ArrayList<>();
    for (String folder : commaSeparated.split(",")) {
      if (!folder.trim().isEmpty()) {
        folders.add(new File(folder.trim()));
      }
    }
    return folders;
  }
}
