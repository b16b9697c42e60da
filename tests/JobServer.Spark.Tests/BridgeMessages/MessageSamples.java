import java.util.List;
import java.util.Map;
import java.util.TreeMap;
import jobserver.bridge.messages.*;

/** The values whose bytes are in golden-bytes.txt. MessageSamples.cs has the same ones. */
final class MessageSamples {
  private static final SparkJobLabels LABELS =
      new SparkJobLabels("group", "job: step", "step", "beam-1");
  private static final TaskReads FIRST_TASK =
      new TaskReads("host", List.of(new ShuffleBucket(1, 7), new ShuffleBucket(0, 9)));
  private static final ShuffleReads READS =
      new ShuffleReads(List.of("k/1", "k/2"), List.of(FIRST_TASK, new TaskReads("", List.of())));
  private static final NamedValues VALUES =
      new NamedValues(List.of("a", "b"), List.of(1.5, -2.0));

  private MessageSamples() {}

  static Map<String, Message> byName() {
    Map<String, Message> samples = new TreeMap<>();
    samples.put("Hello", new Hello("secret", 1));
    samples.put("ProgramSettings", new ProgramSettings("secret", "/dir", bytes(1, 2)));
    samples.put("WorkerSettings", new WorkerSettings("w", "host", 4, List.of("/a", "/b"), bytes(1, 2)));
    samples.put("CommandHeader", new CommandHeader(4294967298L));
    samples.put("DescribeCommand", new DescribeCommand(List.of("a", "b")));
    samples.put("StartCommand", new StartCommand(bytes(1, 2), List.of(new ConfEntry("k", "v"))));
    samples.put("ConfEntry", new ConfEntry("k", "é"));
    samples.put("BroadcastCommand", new BroadcastCommand("file", bytes(1, 2)));
    samples.put(
        "DefineCommand",
        new DefineCommand("k/3", "Read", 5, List.of("k", "hadoop"), List.of(bytes(1), bytes(2, 3)), READS));
    samples.put("CollectCommand", new CollectCommand(LABELS, READS));
    samples.put("CancelCommand", new CancelCommand(4294967298L));
    samples.put("ReleaseCommand", new ReleaseCommand(List.of("k/1"), List.of("k/2", "k/3"), List.of("file")));
    samples.put("PostCommand", new PostCommand("w", bytes(1, 2)));
    samples.put("ForgetCommand", new ForgetCommand("w"));
    samples.put("GaugesCommand", new GaugesCommand(VALUES));
    samples.put("AccumulateCommand", new AccumulateCommand(LABELS, VALUES));
    samples.put("SparkJobLabels", LABELS);
    samples.put("ShuffleReads", READS);
    samples.put("TaskReads", FIRST_TASK);
    samples.put("ShuffleBucket", new ShuffleBucket(1, 7));
    samples.put("NamedValues", VALUES);
    samples.put("ReplyHeader", new ReplyHeader(4294967298L, 8, true));
    samples.put("CommandError", new CommandError("oops"));
    samples.put("DescribeResult", new DescribeResult(false, true, List.of("yarn", "")));
    samples.put("StartResult", new StartResult("3.5.0", "app", "ui"));
    samples.put("PingResult", new PingResult(true));
    samples.put(
        "CollectResult",
        new CollectResult(List.of(new CollectedTask("a", bytes(1)), new CollectedTask("b", bytes(2, 3)))));
    samples.put("CollectedTask", new CollectedTask("a", bytes(1, 2)));
    samples.put("ForwardedMessage", new ForwardedMessage("w", bytes(1, 2)));
    samples.put("OverflowChunk", new OverflowChunk(4294967298L, bytes(1, 2)));
    samples.put("PollAnswer", new PollAnswer(List.of(bytes(1), bytes(2, 3))));
    samples.put("BroadcastChunkRequest", new BroadcastChunkRequest("file", 3));
    samples.put("BroadcastChunk", new BroadcastChunk(4, bytes(1, 2)));
    samples.put("TaskFailure", new TaskFailure("mark", "oops"));
    samples.put("OutputHeader", new OutputHeader(258));
    samples.put("FileRequest/Write", FileRequest.write("t", "/f", true, false, bytes(1, 2)));
    samples.put("FileRequest/Read", FileRequest.read("t", "/f", true));
    samples.put("FileRequest/Abandon", FileRequest.abandon("t", "/f"));
    samples.put("FileRequest/Delete", FileRequest.delete("/f", List.of("a", "b")));
    samples.put("FileRequest/List", FileRequest.list("/f"));
    samples.put("FileAnswerHeader/Ok", FileAnswerHeader.OK);
    samples.put("FileAnswerHeader/NotFound", new FileAnswerHeader(FileAnswerStatus.NOT_FOUND, "oops"));
    samples.put("FileChunk", new FileChunk(true, bytes(1, 2)));
    samples.put("FileListing", new FileListing(List.of(new ListedFile("a", 1), new ListedFile("b", 4294967298L))));
    samples.put("UndeletedFiles", new UndeletedFiles("oops", List.of("a", "b")));
    samples.put("ListedFile", new ListedFile("a", 4294967298L));
    samples.put("ExchangeRequest", new ExchangeRequest("id", 2, "w", bytes(1, 2)));
    samples.put("ExchangeAnswer", new ExchangeAnswer(1, bytes(1, 2)));
    return samples;
  }

  private static byte[] bytes(int... values) {
    byte[] bytes = new byte[values.length];
    for (int i = 0; i < values.length; i++) {
      bytes[i] = (byte) values[i];
    }
    return bytes;
  }
}
