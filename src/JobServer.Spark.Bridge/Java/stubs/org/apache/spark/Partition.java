package org.apache.spark;

import java.io.Serializable;

public interface Partition extends Serializable {}
