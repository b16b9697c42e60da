namespace JobServer.Spark.Bridge.Messages;

/// <summary>The frame that comes before any other on a stream.</summary>
internal enum SetupFrameKind : byte
{
    /// <summary>
    /// A <see cref="Hello"/> on a socket, and a <see cref="ProgramSettings"/> on a program's standard input.
    /// </summary>
    First = 0,
}

/// <summary>
/// The frames from the coordinator to the driver. Each starts with a <see cref="CommandHeader"/>, and all but Stop,
/// Post and Forget get a reply.
/// </summary>
public enum DriverCommandKind : byte
{
    /// <summary>A <see cref="DescribeCommand"/>.</summary>
    Describe = 1,

    /// <summary>A <see cref="StartCommand"/>.</summary>
    Start = 2,

    /// <summary>Has no fields. The result is a <see cref="PingResult"/>.</summary>
    Ping = 3,

    /// <summary>Has no fields. The driver hangs up, and stops the SparkContext if it made it.</summary>
    Stop = 4,

    /// <summary>A <see cref="BroadcastCommand"/>.</summary>
    Broadcast = 5,

    /// <summary>Has no fields. Broadcasts the driver's Hadoop settings, unless that was done before.</summary>
    BroadcastHadoop = 6,

    /// <summary>A <see cref="DefineCommand"/>.</summary>
    Define = 7,

    /// <summary>A <see cref="CollectCommand"/>.</summary>
    Collect = 8,

    /// <summary>A <see cref="CancelCommand"/>.</summary>
    Cancel = 9,

    /// <summary>A <see cref="ReleaseCommand"/>.</summary>
    Release = 10,

    /// <summary>A <see cref="PostCommand"/>.</summary>
    Post = 11,

    /// <summary>A <see cref="ForgetCommand"/>.</summary>
    Forget = 12,

    /// <summary>A <see cref="FileRequest"/>.</summary>
    File = 13,

    /// <summary>A <see cref="GaugesCommand"/>.</summary>
    Gauges = 14,

    /// <summary>An <see cref="AccumulateCommand"/>.</summary>
    Accumulate = 15,
}

/// <summary>The frames from the driver to the coordinator.</summary>
public enum DriverFrameKind : byte
{
    /// <summary>Starts with a <see cref="ReplyHeader"/>.</summary>
    Reply = 1,

    /// <summary>A <see cref="ForwardedMessage"/> whose payload is a WorkerMessageBatch of bridge.proto.</summary>
    WorkerMessages = 2,

    /// <summary>A <see cref="ForwardedMessage"/> with no payload.</summary>
    WorkerGone = 3,

    /// <summary>A <see cref="ForwardedMessage"/> whose payload is an <see cref="OverflowChunk"/>.</summary>
    Overflow = 4,
}

/// <summary>
/// The frames between an executor's JVM and its worker. After the <see cref="Hello"/>, the JVM sends Control on the one
/// control connection, and Assignment on each task's connection.
/// </summary>
public enum WorkerFrameKind : byte
{
    /// <summary>
    /// On the control connection: a WorkerMessageBatch of bridge.proto from the worker, and a <see cref="PollAnswer"/>
    /// back.
    /// </summary>
    Poll = 0,

    /// <summary>From the JVM, with no body.</summary>
    Control = 1,

    /// <summary>From the JVM: an Assignment of bridge.proto.</summary>
    Assignment = 2,

    /// <summary>From the JVM: one block of input.</summary>
    Block = 3,

    /// <summary>From the JVM, with no body: the batch is complete, and there is more input.</summary>
    BatchEnd = 4,

    /// <summary>From the JVM, with no body: there is no more input.</summary>
    InputEnd = 5,

    /// <summary>From the JVM: the answer to BroadcastChunk or File.</summary>
    Answer = 6,

    /// <summary>From the worker, with no body: asks for blocks, up to a BatchEnd or an InputEnd.</summary>
    NextInput = 7,

    /// <summary>From the worker: an <see cref="OutputHeader"/> and a block.</summary>
    Output = 8,

    /// <summary>From the worker: a <see cref="BroadcastChunkRequest"/>.</summary>
    BroadcastChunk = 9,

    /// <summary>From the worker: a <see cref="FileRequest"/>.</summary>
    File = 10,

    /// <summary>From the worker, with no body: the attempt succeeded.</summary>
    Done = 11,

    /// <summary>From the worker: a <see cref="TaskFailure"/>.</summary>
    Failed = 12,
}
