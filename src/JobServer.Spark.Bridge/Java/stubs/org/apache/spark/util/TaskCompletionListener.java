package org.apache.spark.util;

import org.apache.spark.TaskContext;

public interface TaskCompletionListener {
  void onTaskCompletion(TaskContext context);
}
