package jobserver.bridge;

import java.io.Closeable;
import java.io.File;
import java.io.IOException;
import java.nio.file.Files;

/** Tidying up that may fail without harm. */
final class Resources {
  private Resources() {}

  /** Closes a resource, which may be null. */
  static void closeQuietly(Closeable resource) {
    if (resource == null) {
      return;
    }
    try {
      resource.close();
    } catch (IOException e) {
      // It is already broken, and nothing more will be read from it or written to it.
    }
  }

  /** Removes a file or a whole folder, without following links. */
  static void deleteQuietly(File file) {
    File[] children = Files.isSymbolicLink(file.toPath()) ? null : file.listFiles();
    if (children != null) {
      for (File child : children) {
        deleteQuietly(child);
      }
    }
    file.delete();
  }
}
