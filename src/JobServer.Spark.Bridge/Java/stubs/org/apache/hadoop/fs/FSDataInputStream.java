package org.apache.hadoop.fs;

import java.io.InputStream;

public abstract class FSDataInputStream extends InputStream {}
