package jobserver.bridge;

import java.io.File;
import java.io.IOException;
import java.io.InputStream;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.Locale;
import java.util.Properties;
import java.util.concurrent.TimeUnit;

/**
 * The beam-job-server program that this jar carries, unpacked into a folder of its own. ProgramFiles.cs chooses the files,
 * and writes the program.properties that lists them.
 */
final class UnpackedProgram {
  private static final String RESOURCE_ROOT = "/beam-job-server/";
  private static final int FORMAT = 1;
  private static final int MAX_START_ATTEMPTS = 5;
  private static final int START_RETRY_MILLIS = 50;

  /** ParentJvm.cs removes a folder only if its name starts with this. */
  private static final String FOLDER_PREFIX = "beam-program-";

  final File folder;
  private final List<String> command;

  private UnpackedProgram(File folder, List<String> command) {
    this.folder = folder;
    this.command = command;
  }

  /** Unpacks into the first of these folders that can be written to and allows programs to run. */
  static UnpackedProgram unpack(List<File> parents) throws IOException {
    Properties properties = readProperties();
    String dotnet = null;
    if (properties.getProperty("dotnet") != null) {
      dotnet = findDotnet(properties.getProperty("dotnet"));
    } else {
      checkPlatform(properties.getProperty("platform"));
    }

    List<String> failures = new ArrayList<>();
    for (File parent : parents) {
      try {
        return unpackInto(parent, properties, dotnet);
      } catch (IOException e) {
        failures.add(parent + " (" + e + ")");
      }
    }
    throw new IOException("beam-job-server could not be unpacked into " + String.join(" or ", failures) + ".");
  }

  /** The temporary folder, and then the working folder, for hosts that mount the first with noexec. */
  static List<File> defaultParentFolders() {
    return Arrays.asList(new File(System.getProperty("java.io.tmpdir")), new File("").getAbsoluteFile());
  }

  ProcessBuilder command(List<String> arguments) {
    List<String> commandLine = new ArrayList<>(command);
    commandLine.addAll(arguments);
    ProcessBuilder builder = new ProcessBuilder(commandLine);
    builder.environment().remove(DriverSecret.VARIABLE);
    return builder;
  }

  /** Starts the program, or removes its folder if it cannot be started. */
  Process start(ProcessBuilder builder) throws IOException, InterruptedException {
    for (int attempt = 1; ; attempt++) {
      try {
        return builder.start();
      } catch (IOException e) {
        if (attempt == MAX_START_ATTEMPTS || !isTextFileBusy(e)) {
          Resources.deleteQuietly(folder);
          throw new IOException("beam-job-server did not start on this host. Does the host have the C library (glibc or musl)"
              + " that it was built for? " + e.getMessage(), e);
        }
        Thread.sleep(START_RETRY_MILLIS);
      }
    }
  }

  /** Asks the program to end by closing its standard input, kills it if it does not, and removes its files. */
  void stopAndDelete(Process process, int timeoutSeconds) {
    Resources.closeQuietly(process.getOutputStream());
    try {
      if (!process.waitFor(timeoutSeconds, TimeUnit.SECONDS)) {
        process.destroyForcibly();
      }
    } catch (InterruptedException e) {
      Thread.currentThread().interrupt();
    }
    Resources.deleteQuietly(folder);
  }

  /** Error 26 is ETXTBSY. A process that another thread has just forked may still hold the new file open for writing. */
  private static boolean isTextFileBusy(IOException error) {
    return String.valueOf(error.getMessage()).matches("(?s).*error(=|: )26\\b.*");
  }

  private static Properties readProperties() throws IOException {
    Properties properties = new Properties();
    try (InputStream in = openResource("program.properties")) {
      properties.load(new InputStreamReader(in, StandardCharsets.UTF_8));
    }
    String format = properties.getProperty("format");
    if (!Integer.toString(FORMAT).equals(format)) {
      throw new IOException("This jar's program has format " + format + ", and its bridge reads format " + FORMAT
          + ". Are two versions of beam-job-server on the class path?");
    }
    return properties;
  }

  /** The path of dotnet is null if the program is native. */
  private static UnpackedProgram unpackInto(File parent, Properties properties, String dotnet) throws IOException {
    Files.createDirectories(parent.toPath());
    File folder = Files.createTempDirectory(parent.toPath(), FOLDER_PREFIX).toFile().getAbsoluteFile();
    try {
      for (String name : properties.getProperty("files").split(",")) {
        copyResource(name, folder);
      }
      File main = new File(folder, properties.getProperty("main"));
      if (dotnet != null) {
        return new UnpackedProgram(folder, Arrays.asList(dotnet, main.getPath()));
      }
      if (!main.setExecutable(true) || !main.canExecute()) {
        throw new IOException("its file system does not allow programs");
      }
      return new UnpackedProgram(folder, Arrays.asList(main.getPath()));
    } catch (IOException e) {
      Resources.deleteQuietly(folder);
      throw e;
    }
  }

  private static void copyResource(String name, File folder) throws IOException {
    File file = new File(folder, name);
    if (!file.toPath().normalize().startsWith(folder.toPath().normalize())) {
      throw new IOException("the jar lists a file outside its folder: " + name);
    }
    Files.createDirectories(file.toPath().getParent());
    try (InputStream in = openResource(name)) {
      Files.copy(in, file.toPath());
    }
  }

  private static InputStream openResource(String name) throws IOException {
    InputStream in = UnpackedProgram.class.getResourceAsStream(RESOURCE_ROOT + name);
    if (in == null) {
      throw new IOException("The jar is incomplete: it has no " + RESOURCE_ROOT + name + ".");
    }
    return in;
  }

  /** Looks first in the folder that had dotnet on the machine which made the jar. */
  private static String findDotnet(String originalFolder) throws IOException {
    List<String> folders = new ArrayList<>();
    folders.add(originalFolder);
    folders.add(System.getenv().getOrDefault("DOTNET_ROOT", ""));
    folders.addAll(Arrays.asList(System.getenv().getOrDefault("PATH", "").split(File.pathSeparator)));
    folders.removeIf(String::isEmpty);
    for (String folder : folders) {
      for (String name : Arrays.asList("dotnet", "dotnet.exe")) {
        File file = new File(folder, name);
        if (file.isFile() && file.canExecute()) {
          return file.getPath();
        }
      }
    }
    throw new IOException("This jar comes from a beam-job-server that runs on .NET, and this host has no dotnet in DOTNET_ROOT"
        + " or on the PATH. Use the native executable that scripts/publish builds, which needs no .NET,"
        + " or install ASP.NET Core here.");
  }

  private static void checkPlatform(String builtFor) throws IOException {
    String platform = systemName() + "-" + processorName();
    if (!platform.equals(builtFor)) {
      throw new IOException("The beam-job-server in this jar was built for " + builtFor
          + ", but this host's system and processor are " + platform + ". Make the jar with a beam-job-server built for "
          + platform + ".");
    }
  }

  /** As in .NET's runtime identifiers, such as linux-x64. */
  private static String systemName() {
    String system = System.getProperty("os.name").toLowerCase(Locale.ROOT);
    if (system.startsWith("mac")) {
      return "osx";
    }
    if (system.startsWith("windows")) {
      return "win";
    }
    return system;
  }

  private static String processorName() {
    String processor = System.getProperty("os.arch").toLowerCase(Locale.ROOT);
    switch (processor) {
      case "amd64":
      case "x86_64":
        return "x64";
      case "aarch64":
        return "arm64";
      default:
        return processor;
    }
  }
}
