package org.apache.spark;

import org.apache.spark.util.TaskCompletionListener;

public abstract class TaskContext {
  public static native TaskContext get();
  public native boolean isInterrupted();
  public native TaskContext addTaskCompletionListener(TaskCompletionListener listener);
}
