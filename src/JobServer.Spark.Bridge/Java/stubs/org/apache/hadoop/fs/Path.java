package org.apache.hadoop.fs;

import java.io.IOException;
import org.apache.hadoop.conf.Configuration;

public class Path {
  public Path(String text) {}
  public Path(Path parent, String child) {}
  public native String getName();
  public native FileSystem getFileSystem(Configuration conf) throws IOException;
}
