package org.apache.beam.runners.spark;

import java.io.File;
import java.io.IOException;
import java.util.Objects;
import jobserver.bridge.JobJar;
import org.apache.spark.api.java.JavaSparkContext;

/** The main class of a job jar, under the name that Beam's SDKs and users' scripts expect. */
public final class SparkPipelineRunner {
  private SparkPipelineRunner() {}

  /** Runs this jar's pipeline on a new SparkContext, and throws unless it ends well. */
  public static void main(String[] args) throws IOException, InterruptedException {
    JobJar.run(null, JobJar.find(), args);
  }

  /** Runs the pipeline of the job jar on the class path, and leaves the context running. Throws unless it ends well. */
  public static void run(JavaSparkContext context, String... args) throws IOException, InterruptedException {
    run(context, JobJar.find(), args);
  }

  /** Runs the pipeline of any job jar that is a local file. */
  public static void run(JavaSparkContext context, File jar, String... args) throws IOException, InterruptedException {
    JobJar.run(Objects.requireNonNull(context, "context"), jar, args);
  }
}
