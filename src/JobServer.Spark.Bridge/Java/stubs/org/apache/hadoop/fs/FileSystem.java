package org.apache.hadoop.fs;

import java.io.IOException;

public abstract class FileSystem {
  public native FSDataInputStream open(Path path) throws IOException;
  public native FSDataOutputStream create(Path path, boolean overwrite) throws IOException;
  public native boolean exists(Path path) throws IOException;
  public native boolean delete(Path path, boolean recursive) throws IOException;
  public native FileStatus[] listStatus(Path path) throws IOException;
}
