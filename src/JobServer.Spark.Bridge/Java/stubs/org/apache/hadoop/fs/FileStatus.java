package org.apache.hadoop.fs;

public class FileStatus {
  public native Path getPath();
  public native long getLen();
  public native boolean isDirectory();
}
