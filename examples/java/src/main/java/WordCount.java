import java.io.Serializable;
import java.util.Comparator;
import java.util.List;
import org.apache.beam.runners.portability.PortableRunner;
import org.apache.beam.sdk.Pipeline;
import org.apache.beam.sdk.PipelineResult;
import org.apache.beam.sdk.io.TextIO;
import org.apache.beam.sdk.options.Description;
import org.apache.beam.sdk.options.PipelineOptionsFactory;
import org.apache.beam.sdk.options.PortablePipelineOptions;
import org.apache.beam.sdk.options.Validation;
import org.apache.beam.sdk.transforms.Count;
import org.apache.beam.sdk.transforms.DoFn;
import org.apache.beam.sdk.transforms.ParDo;
import org.apache.beam.sdk.transforms.Top;
import org.apache.beam.sdk.values.KV;

/** Prints the ten most frequent words of a UTF-8 file. */
public final class WordCount {
  public interface Options extends PortablePipelineOptions {
    @Description("The file whose words to count.")
    @Validation.Required
    String getInput();

    void setInput(String path);
  }

  public static void main(String[] args) {
    Options options = PipelineOptionsFactory.fromArgs(args).withValidation().as(Options.class);
    options.setRunner(PortableRunner.class);

    Pipeline pipeline = Pipeline.create(options);
    pipeline
        .apply("Read", TextIO.read().from(options.getInput()))
        .apply("Split", ParDo.of(new Split()))
        .apply("Count", Count.<String>perElement())
        .apply("Top ten", Top.<KV<String, Long>, ByFrequency>of(10, new ByFrequency()))
        .apply("Print", ParDo.of(new Print()));

    PipelineResult.State state = pipeline.run().waitUntilFinish();

    // The loopback worker's threads outlive the job, so the process would not end by itself.
    System.exit(state == PipelineResult.State.DONE ? 0 : 1);
  }

  static final class Split extends DoFn<String, String> {
    @ProcessElement
    public void process(@Element String line, OutputReceiver<String> words) {
      for (String word : line.split("[^A-Za-z']+")) {
        if (!word.isEmpty()) {
          words.output(word);
        }
      }
    }
  }

  static final class ByFrequency implements Comparator<KV<String, Long>>, Serializable {
    @Override
    public int compare(KV<String, Long> a, KV<String, Long> b) {
      int byCount = Long.compare(a.getValue(), b.getValue());
      return byCount != 0 ? byCount : b.getKey().compareTo(a.getKey());
    }
  }

  static final class Print extends DoFn<List<KV<String, Long>>, Void> {
    @ProcessElement
    public void process(@Element List<KV<String, Long>> top) {
      for (KV<String, Long> entry : top) {
        System.out.println(entry.getKey() + ": " + entry.getValue());
      }
    }
  }
}
