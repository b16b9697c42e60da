package org.apache.hadoop.fs;

import java.io.IOException;

public class UnsupportedFileSystemException extends IOException {
  private static final long serialVersionUID = 1;
}
