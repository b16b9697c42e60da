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

/** The beam-job-server program that this jar carries, unpacked into a folder of its own. */
final class Program {
  private static final String ROOT = "/beam-job-server/";
  private static final int FORMAT = 1;

  final File folder;
  private final List<String> command;

  private Program(File folder, List<String> command) {
    this.folder = folder;
    this.command = command;
  }

  /** Unpacks into the first of these folders that can be written to and allows programs. */
  static Program unpack(List<File> parents) throws IOException {
    Properties about = new Properties();
    try (InputStream in = resource("program.properties")) {
      about.load(new InputStreamReader(in, StandardCharsets.UTF_8));
    }
    if (!Integer.toString(FORMAT).equals(about.getProperty("format"))) {
      throw new IOException("This jar's program has format " + about.getProperty("format") + ", and its bridge reads format "
          + FORMAT + ". Are two versions of beam-job-server on the class path?");
    }
    boolean needsDotnet = about.getProperty("dotnet") != null;
    List<String> command = new ArrayList<>();
    if (needsDotnet) {
      command.add(findDotnet(about.getProperty("dotnet")));
    } else if (!platform().equals(about.getProperty("platform"))) {
      throw new IOException("The beam-job-server in this jar was built for " + about.getProperty("platform")
          + ", but this host's system and processor are " + platform() + ". Make the jar with a beam-job-server built for "
          + platform() + ".");
    }

    List<String> refusals = new ArrayList<>();
    for (File parent : parents) {
      File folder = null;
      try {
        Files.createDirectories(parent.toPath());
        folder = Files.createTempDirectory(parent.toPath(), "beam-program-").toFile().getAbsoluteFile();
        copy(about.getProperty("files").split(","), folder);
        File main = new File(folder, about.getProperty("main"));
        if (!needsDotnet && !(main.setExecutable(true) && main.canExecute())) {
          throw new IOException("its file system does not allow programs");
        }
        command.add(main.getPath());
        return new Program(folder, command);
      } catch (IOException e) {
        refusals.add(parent + " (" + e + ")");
        if (folder != null) {
          Housekeeping.delete(folder);
        }
      }
    }
    throw new IOException("beam-job-server could not be unpacked into " + String.join(" or ", refusals) + ".");
  }

  /** The temporary folder, and the working folder for hosts that run no programs from there. */
  static List<File> usualFolders() {
    return Arrays.asList(new File(System.getProperty("java.io.tmpdir")), new File("").getAbsoluteFile());
  }

  ProcessBuilder command(List<String> arguments) {
    List<String> all = new ArrayList<>(command);
    all.addAll(arguments);
    ProcessBuilder builder = new ProcessBuilder(all);
    builder.environment().remove(Ticket.VARIABLE);
    return builder;
  }

  /** Starts the program, or removes its folder if it cannot be started. */
  Process start(ProcessBuilder builder) throws IOException, InterruptedException {
    for (int attempt = 1; ; attempt++) {
      try {
        return builder.start();
      } catch (IOException e) {
        // "Text file busy": a process that another thread forked just now still holds the new file open.
        if (attempt == 5 || !String.valueOf(e.getMessage()).matches("(?s).*error(=|: )26\\b.*")) {
          Housekeeping.delete(folder);
          throw new IOException("beam-job-server did not start on this host. Does the host have the C library (glibc or musl)"
              + " that it was built for? " + e.getMessage(), e);
        }
        Thread.sleep(50);
      }
    }
  }

  private static void copy(String[] names, File folder) throws IOException {
    for (String name : names) {
      File file = new File(folder, name);
      if (!file.toPath().normalize().startsWith(folder.toPath().normalize())) {
        throw new IOException("the jar lists a file outside its folder: " + name);
      }
      Files.createDirectories(file.toPath().getParent());
      try (InputStream in = resource(name)) {
        Files.copy(in, file.toPath());
      }
    }
  }

  private static InputStream resource(String name) throws IOException {
    InputStream in = Program.class.getResourceAsStream(ROOT + name);
    if (in == null) {
      throw new IOException("The jar is incomplete: it has no " + ROOT + name + ".");
    }
    return in;
  }

  private static String findDotnet(String whereItWasBuilt) throws IOException {
    List<String> folders = new ArrayList<>(Arrays.asList(whereItWasBuilt, System.getenv("DOTNET_ROOT")));
    folders.addAll(Arrays.asList(System.getenv().getOrDefault("PATH", "").split(File.pathSeparator)));
    for (String folder : folders) {
      for (String name : new String[] {"dotnet", "dotnet.exe"}) {
        File file = new File(folder, name);
        if (folder != null && !folder.isEmpty() && file.isFile() && file.canExecute()) {
          return file.getPath();
        }
      }
    }
    throw new IOException("This jar comes from a beam-job-server that runs on .NET, and this host has no dotnet in DOTNET_ROOT or"
        + " on the PATH. Use the native executable that scripts/publish builds, which needs no .NET, or install ASP.NET Core here.");
  }

  /** In .NET's words, such as linux-x64. */
  private static String platform() {
    String system = System.getProperty("os.name").toLowerCase(Locale.ROOT);
    String processor = System.getProperty("os.arch").toLowerCase(Locale.ROOT);
    return (system.startsWith("mac") ? "osx" : system.startsWith("windows") ? "win" : system) + "-"
        + (processor.matches("amd64|x86_64") ? "x64" : processor.equals("aarch64") ? "arm64" : processor);
  }
}
