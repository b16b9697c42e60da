package jobserver.bridge;

import java.io.IOException;

/** Puts exceptions into words, for the coordinator and for the log of this JVM. */
final class Errors {
  /** Marks a failure that another attempt may not have, such as the death of the worker. */
  static final String LOST_MARK = "lost";
  /** Marks a failure that every attempt would have. */
  static final String FATAL_MARK = "fatal";

  private static final int MAX_CAUSES = 8;

  private Errors() {}

  /**
   * Makes an exception for a task to throw. Only its text is sure to reach the coordinator, which finds the mark in it.
   * FailedAttempts.cs explains the whole route.
   */
  static IOException marked(String mark, String text) {
    return new IOException("[beam " + mark + "] " + text + " [/beam]");
  }

  /** Describes an exception and those of its causes that add something, without stack traces. */
  static String describe(Throwable error) {
    StringBuilder text = new StringBuilder(error.toString());
    Throwable cause = error.getCause();
    for (int depth = 0; cause != null && depth < MAX_CAUSES; depth++) {
      if (text.indexOf(String.valueOf(cause.getMessage())) < 0) {
        text.append("\nCaused by: ").append(cause);
      }
      cause = cause.getCause();
    }
    return text.toString();
  }

  /**
   * Logs an exception that nobody else will see. Every cluster manager keeps standard error as the log of the driver or
   * the executor, and using it spares the bridge a dependency on a logging library.
   */
  static void log(String what, Throwable error) {
    System.err.println("beam-job-server bridge: " + what + ": " + describe(error));
  }
}
