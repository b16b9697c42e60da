import java.io.IOException;
import java.lang.reflect.Field;
import java.nio.file.Files;
import java.nio.file.Paths;
import java.util.ArrayList;
import java.util.Collections;
import java.util.List;
import java.util.Locale;
import java.util.Map;
import java.util.Set;
import java.util.TreeMap;
import java.util.TreeSet;
import java.util.zip.ZipEntry;
import java.util.zip.ZipFile;
import jobserver.bridge.messages.Message;
import jobserver.bridge.messages.PayloadReader;
import jobserver.bridge.messages.PayloadWriter;

/**
 * Checks the Java side of the bridge against golden-bytes.txt, as BridgeMessageTests does for the C# side. Its arguments
 * are that file and the zip of the bridge's classes. It prints each problem, and exits with 1 if there is any.
 */
final class BridgeMessageCheck {
  private static final String PACKAGE_FOLDER = "jobserver/bridge/messages/";
  private static final Set<Class<?>> HELPERS = Set.of(Message.class, PayloadReader.class, PayloadWriter.class);

  private final Map<String, String> golden;
  private final Map<String, Message> samples = MessageSamples.byName();
  private final Set<String> unusedEntries;
  private final List<String> problems = new ArrayList<>();

  private BridgeMessageCheck(Map<String, String> golden) {
    this.golden = golden;
    unusedEntries = new TreeSet<>(golden.keySet());
  }

  public static void main(String[] args) throws Exception {
    BridgeMessageCheck check = new BridgeMessageCheck(readGolden(args[0]));
    check.run(messageClasses(args[1]));
    if (!check.problems.isEmpty()) {
      check.problems.forEach(System.out::println);
      System.exit(1);
    }
    System.out.println("All " + check.golden.size() + " entries match.");
  }

  private void run(List<Class<?>> classes) throws ReflectiveOperationException {
    for (Map.Entry<String, Message> sample : samples.entrySet()) {
      checkSample(sample.getKey(), sample.getValue());
    }
    for (Class<?> type : classes) {
      if (!Message.class.isAssignableFrom(type)) {
        checkConstants(type);
      } else if (samples.values().stream().noneMatch(type::isInstance)) {
        problems.add(type.getSimpleName() + " has no sample.");
      }
    }
    for (String name : unusedEntries) {
      problems.add(name + " has golden bytes, but nothing in Java.");
    }
  }

  /** The fields of a sample differ, so a reader that mixes them up does not give the same bytes back. */
  private void checkSample(String name, Message sample) throws ReflectiveOperationException {
    if (!expect(name, "written", hex(sample.toBytes()))) {
      return;
    }
    PayloadReader reader = new PayloadReader(sample.toBytes());
    Message read = (Message) sample.getClass().getMethod("readFrom", PayloadReader.class).invoke(null, reader);
    expect(name, "read", hex(read.toBytes()));
    if (!reader.atEnd()) {
      problems.add(name + " is not read to its end.");
    }
  }

  private void checkConstants(Class<?> type) throws IllegalAccessException {
    for (Field constant : type.getFields()) {
      String name = type.getSimpleName() + "." + toPascalCase(constant.getName());
      expect(name, "numbered", String.format("%02x", constant.getInt(null)));
    }
  }

  private boolean expect(String name, String verb, String actual) {
    unusedEntries.remove(name);
    String expected = golden.get(name);
    if (!actual.equals(expected)) {
      problems.add(name + " is " + verb + " as " + actual + ", but its golden bytes are " + expected + ".");
      return false;
    }
    return true;
  }

  /** Returns the hex of each entry, by its name. */
  private static Map<String, String> readGolden(String path) throws IOException {
    Map<String, String> entries = new TreeMap<>();
    String name = null;
    for (String line : Files.readAllLines(Paths.get(path))) {
      String content = line.replaceFirst("#.*", "");
      if (content.isBlank()) {
        continue;
      }
      // A line that is indented has nothing before its first space, and continues the entry above.
      String[] nameAndHex = (content + " ").split(" ", 2);
      if (!nameAndHex[0].isEmpty()) {
        name = nameAndHex[0].replaceFirst("^java:", "");
      }
      entries.merge(name, nameAndHex[1].replace(" ", ""), String::concat);
    }
    return entries;
  }

  /** Returns every message and every class of constants that the bridge was built with. */
  private static List<Class<?>> messageClasses(String zipPath) throws IOException, ClassNotFoundException {
    List<Class<?>> classes = new ArrayList<>();
    try (ZipFile zip = new ZipFile(zipPath)) {
      for (ZipEntry entry : Collections.list(zip.entries())) {
        if (entry.getName().startsWith(PACKAGE_FOLDER) && entry.getName().endsWith(".class")) {
          classes.add(Class.forName(entry.getName().replace(".class", "").replace('/', '.')));
        }
      }
    }
    classes.removeAll(HELPERS);
    return classes;
  }

  private static String toPascalCase(String constantName) {
    StringBuilder name = new StringBuilder();
    for (String word : constantName.split("_")) {
      name.append(word.charAt(0)).append(word.substring(1).toLowerCase(Locale.ROOT));
    }
    return name.toString();
  }

  private static String hex(byte[] bytes) {
    StringBuilder text = new StringBuilder();
    for (byte each : bytes) {
      text.append(String.format("%02x", each));
    }
    return text.toString();
  }
}
