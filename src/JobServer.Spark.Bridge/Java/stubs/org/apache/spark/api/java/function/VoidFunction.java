package org.apache.spark.api.java.function;

import java.io.Serializable;

public interface VoidFunction<T> extends Serializable {
  void call(T item) throws Exception;
}
