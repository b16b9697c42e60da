using JobServer.Spark.Bridge.Messages;

namespace JobServer.Spark.Tests.BridgeMessages;

/// <summary>The values whose bytes are in golden-bytes.txt. MessageSamples.java has the same ones.</summary>
internal static class MessageSamples
{
    private static readonly SparkJobLabels Labels = new("group", "job: step", "step", "beam-1");
    private static readonly TaskReads FirstTask = new("host", [new ShuffleBucket(1, 7), new ShuffleBucket(0, 9)]);
    private static readonly ShuffleReads Reads = new(["k/1", "k/2"], [FirstTask, new TaskReads("", [])]);
    private static readonly NamedValues Values = new(["a", "b"], [1.5, -2]);

    public static IReadOnlyDictionary<string, IBridgeMessage> ByName { get; } = new Dictionary<string, IBridgeMessage>
    {
        ["Hello"] = new Hello("secret", 1),
        ["ProgramSettings"] = new ProgramSettings("secret", "/dir", Bytes(1, 2)),
        ["WorkerSettings"] = new WorkerSettings("w", "host", 4, ["/a", "/b"], Bytes(1, 2)),
        ["CommandHeader"] = new CommandHeader(4294967298L),
        ["DescribeCommand"] = new DescribeCommand(["a", "b"]),
        ["StartCommand"] = new StartCommand(Bytes(1, 2), [new ConfEntry("k", "v")]),
        ["ConfEntry"] = new ConfEntry("k", "é"),
        ["BroadcastCommand"] = new BroadcastCommand("file", Bytes(1, 2)),
        ["DefineCommand"] = new DefineCommand("k/3", "Read", 5, ["k", "hadoop"], [Bytes(1), Bytes(2, 3)], Reads),
        ["CollectCommand"] = new CollectCommand(Labels, Reads),
        ["CancelCommand"] = new CancelCommand(4294967298L),
        ["ReleaseCommand"] = new ReleaseCommand(["k/1"], ["k/2", "k/3"], ["file"]),
        ["PostCommand"] = new PostCommand("w", Bytes(1, 2)),
        ["ForgetCommand"] = new ForgetCommand("w"),
        ["GaugesCommand"] = new GaugesCommand(Values),
        ["AccumulateCommand"] = new AccumulateCommand(Labels, Values),
        ["SparkJobLabels"] = Labels,
        ["ShuffleReads"] = Reads,
        ["TaskReads"] = FirstTask,
        ["ShuffleBucket"] = new ShuffleBucket(1, 7),
        ["NamedValues"] = Values,
        ["ReplyHeader"] = new ReplyHeader(4294967298L, 8, true),
        ["CommandError"] = new CommandError("oops"),
        ["DescribeResult"] = new DescribeResult(false, true, ["yarn", ""]),
        ["StartResult"] = new StartResult("3.5.0", "app", "ui"),
        ["PingResult"] = new PingResult(true),
        ["CollectResult"] = new CollectResult([new CollectedTask("a", Bytes(1)), new CollectedTask("b", Bytes(2, 3))]),
        ["CollectedTask"] = new CollectedTask("a", Bytes(1, 2)),
        ["ForwardedMessage"] = new ForwardedMessage("w", Bytes(1, 2)),
        ["OverflowChunk"] = new OverflowChunk(4294967298L, Bytes(1, 2)),
        ["PollAnswer"] = new PollAnswer([Bytes(1), Bytes(2, 3)]),
        ["BroadcastChunkRequest"] = new BroadcastChunkRequest("file", 3),
        ["BroadcastChunk"] = new BroadcastChunk(4, Bytes(1, 2)),
        ["TaskFailure"] = new TaskFailure("mark", "oops"),
        ["OutputHeader"] = new OutputHeader(258),
        ["FileRequest/Write"] = FileRequest.Write("t", "/f", true, false, Bytes(1, 2)),
        ["FileRequest/Read"] = FileRequest.Read("t", "/f", true),
        ["FileRequest/Abandon"] = FileRequest.Abandon("t", "/f"),
        ["FileRequest/Delete"] = FileRequest.Delete("/f", ["a", "b"]),
        ["FileRequest/List"] = FileRequest.List("/f"),
        ["FileAnswerHeader/Ok"] = FileAnswerHeader.Ok,
        ["FileAnswerHeader/NotFound"] = new FileAnswerHeader(FileAnswerStatus.NotFound, "oops"),
        ["FileChunk"] = new FileChunk(true, Bytes(1, 2)),
        ["FileListing"] = new FileListing([new ListedFile("a", 1), new ListedFile("b", 4294967298L)]),
        ["UndeletedFiles"] = new UndeletedFiles("oops", ["a", "b"]),
        ["ListedFile"] = new ListedFile("a", 4294967298L),
    };

    private static ReadOnlyMemory<byte> Bytes(params byte[] bytes) => bytes;
}
