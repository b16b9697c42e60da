package jobserver.bridge;

import java.io.Closeable;
import java.io.File;
import java.io.IOException;
import java.nio.file.Files;

/** Threads, and tidying up that may fail without harm. */
final class Housekeeping {
  private Housekeeping() {}

  static Thread daemon(String name, Runnable work) {
    Thread thread = new Thread(work, "beam-" + name);
    thread.setDaemon(true);
    return thread;
  }

  static void close(Closeable resource) {
    try {
      if (resource != null) {
        resource.close();
      }
    } catch (IOException alreadyBroken) {
      // Nothing more will be read or written.
    }
  }

  /** Removes a file or a whole folder, without following links. */
  static void delete(File file) {
    File[] children = Files.isSymbolicLink(file.toPath()) ? null : file.listFiles();
    for (int i = 0; children != null && i < children.length; i++) {
      delete(children[i]);
    }
    file.delete();
  }

  /** An exception and its causes, without their stack traces. */
  static String describe(Throwable error) {
    StringBuilder text = new StringBuilder(error.toString());
    Throwable cause = error.getCause();
    for (int depth = 0; cause != null && depth < 8; depth++, cause = cause.getCause()) {
      if (text.indexOf(String.valueOf(cause.getMessage())) < 0) {
        text.append("\nCaused by: ").append(cause);
      }
    }
    return text.toString();
  }
}
