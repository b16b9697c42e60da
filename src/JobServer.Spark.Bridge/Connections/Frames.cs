namespace JobServer.Spark.Bridge.Connections;

/// <summary>From the coordinator to the driver. Each starts with a call number, and all but Post, Forget and Stop get a reply.</summary>
public enum DriverCommand : byte
{
    /// <summary>Setting names. Replies: whether the context was provided, whether a master was chosen, and each value.</summary>
    Describe = 1,

    /// <summary>The workers' setup, then settings. Replies: Spark's version, the application's id, and its UI.</summary>
    Start,

    /// <summary>Replies whether the context has stopped.</summary>
    Ping,
    Stop,

    /// <summary>A name, and its next chunk.</summary>
    Broadcast,
    BroadcastHadoop,

    /// <summary>A step's key, name, buckets, broadcasts, assignments and reads.</summary>
    Define,

    /// <summary>Labels for Spark's UI, then reads. Replies: each task's attempt and last bytes.</summary>
    Collect,

    /// <summary>The number of a Collect or Accumulate call.</summary>
    Cancel,

    /// <summary>Steps to clean, steps to forget, and broadcasts to destroy.</summary>
    Release,

    /// <summary>A worker, and a letter for it.</summary>
    Post,

    /// <summary>A worker whose letters are to be dropped.</summary>
    Forget,

    /// <summary>A <see cref="Stores.FileOperation"/>.</summary>
    File,

    /// <summary>Names, then their values.</summary>
    Gauges,

    /// <summary>Labels, names, then their values.</summary>
    Accumulate,
}

/// <summary>From the driver to the coordinator.</summary>
public enum DriverFrame : byte
{
    /// <summary>The call, the cluster's parallelism, whether it went well, and the result or the error's text.</summary>
    Reply = 1,

    /// <summary>A worker, and its WorkerMessageBatch message.</summary>
    WorkerMessageBatch,
    WorkerGone,

    /// <summary>An attempt, its Collect call, and its next bytes.</summary>
    Overflow,
}

/// <summary>Between an executor's JVM and its worker. A connection starts with Control or Assignment.</summary>
public enum TaskFrame : byte
{
    /// <summary>On the control connection: a WorkerMessageBatch message out, and then the waiting letters back.</summary>
    Exchange,
    Control,
    Assignment,
    Block,
    BatchEnd,
    InputEnd,

    /// <summary>To BroadcastChunk or File.</summary>
    Answer,

    /// <summary>Asks for blocks, up to a BatchEnd or an InputEnd.</summary>
    NextInput,

    /// <summary>A bucket, and a block.</summary>
    Output,

    /// <summary>A name and an index. The answer has the number of chunks, and that chunk.</summary>
    BroadcastChunk,
    File,
    Done,

    /// <summary>A mark, and text.</summary>
    Failed,
}
