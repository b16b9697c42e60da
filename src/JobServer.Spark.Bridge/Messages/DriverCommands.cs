namespace JobServer.Spark.Bridge.Messages;

/// <summary>Starts the body of every frame from the coordinator to the driver. The command follows it.</summary>
/// <param name="Call">The number that the reply will carry, or 0 if nobody waits for the reply.</param>
public sealed record CommandHeader(long Call) : IBridgeMessage<CommandHeader>
{
    public static CommandHeader ReadFrom(PayloadReader reader) => new(reader.ReadInt64());

    public void WriteTo(PayloadWriter writer) => writer.WriteInt64(Call);
}

/// <summary>Asks for the values of some Spark settings. The result is a <see cref="DescribeResult"/>.</summary>
public sealed record DescribeCommand(IReadOnlyList<string> Keys) : IBridgeMessage<DescribeCommand>, IDriverCommand
{
    public DriverCommandKind Kind => DriverCommandKind.Describe;

    public static DescribeCommand ReadFrom(PayloadReader reader) => new(reader.ReadList(reader.ReadText));

    public void WriteTo(PayloadWriter writer) => writer.WriteList(Keys, writer.WriteText);
}

/// <summary>Starts the SparkContext, unless the user provided one. The result is a <see cref="StartResult"/>.</summary>
/// <param name="WorkerSetup">The WorkerSetup of bridge.proto, which the driver passes on to every worker.</param>
/// <param name="Conf">Settings to add. They are ignored if the context exists already.</param>
public sealed record StartCommand(ReadOnlyMemory<byte> WorkerSetup, IReadOnlyList<ConfEntry> Conf)
    : IBridgeMessage<StartCommand>, IDriverCommand
{
    public DriverCommandKind Kind => DriverCommandKind.Start;

    public static StartCommand ReadFrom(PayloadReader reader)
    {
        var workerSetup = reader.ReadBytes();
        var conf = reader.ReadList(reader.Read<ConfEntry>);
        return new StartCommand(workerSetup, conf);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.WriteBytes(WorkerSetup);
        writer.WriteList(Conf, writer.Write);
    }
}

/// <summary>Adds a chunk to a named file. Each chunk becomes one Spark broadcast.</summary>
public sealed record BroadcastCommand(string Name, ReadOnlyMemory<byte> Chunk)
    : IBridgeMessage<BroadcastCommand>, IDriverCommand
{
    public DriverCommandKind Kind => DriverCommandKind.Broadcast;

    public static BroadcastCommand ReadFrom(PayloadReader reader)
    {
        var name = reader.ReadText();
        var chunk = reader.ReadRest();
        return new BroadcastCommand(name, chunk);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.WriteText(Name);
        writer.WriteRest(Chunk);
    }
}

/// <summary>Builds the RDD of a step. Nothing runs until one of its buckets is collected.</summary>
/// <param name="Key">The name by which later commands refer to the step.</param>
/// <param name="Name">For Spark's UI.</param>
/// <param name="Buckets">The number of partitions of the step's shuffle.</param>
/// <param name="Broadcasts">The names of the files that the step's tasks may fetch.</param>
/// <param name="Assignments">An Assignment of bridge.proto for each task.</param>
public sealed record DefineCommand(
    string Key,
    string Name,
    int Buckets,
    IReadOnlyList<string> Broadcasts,
    IReadOnlyList<ReadOnlyMemory<byte>> Assignments,
    ShuffleReads Reads) : IBridgeMessage<DefineCommand>, IDriverCommand
{
    public DriverCommandKind Kind => DriverCommandKind.Define;

    public static DefineCommand ReadFrom(PayloadReader reader)
    {
        var key = reader.ReadText();
        var name = reader.ReadText();
        var buckets = reader.ReadInt32();
        var broadcasts = reader.ReadList(reader.ReadText);
        var assignments = reader.ReadList(reader.ReadBytes);
        var reads = reader.Read<ShuffleReads>();
        return new DefineCommand(key, name, buckets, broadcasts, assignments, reads);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.WriteText(Key);
        writer.WriteText(Name);
        writer.WriteInt32(Buckets);
        writer.WriteList(Broadcasts, writer.WriteText);
        writer.WriteList(Assignments, writer.WriteBytes);
        writer.Write(Reads);
    }
}

/// <summary>Runs a Spark job that brings buckets to the coordinator. The result is a <see cref="CollectResult"/>.</summary>
public sealed record CollectCommand(SparkJobLabels Labels, ShuffleReads Reads)
    : IBridgeMessage<CollectCommand>, IDriverCommand
{
    public DriverCommandKind Kind => DriverCommandKind.Collect;

    public static CollectCommand ReadFrom(PayloadReader reader)
    {
        var labels = reader.Read<SparkJobLabels>();
        var reads = reader.Read<ShuffleReads>();
        return new CollectCommand(labels, reads);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.Write(Labels);
        writer.Write(Reads);
    }
}

/// <summary>Cancels the Spark job of a <see cref="CollectCommand"/> or an <see cref="AccumulateCommand"/>.</summary>
/// <param name="Call">The number in that command's header.</param>
public sealed record CancelCommand(long Call) : IBridgeMessage<CancelCommand>, IDriverCommand
{
    public DriverCommandKind Kind => DriverCommandKind.Cancel;

    public static CancelCommand ReadFrom(PayloadReader reader) => new(reader.ReadInt64());

    public void WriteTo(PayloadWriter writer) => writer.WriteInt64(Call);
}

/// <summary>Frees steps and broadcasts that no task can need any more.</summary>
/// <param name="StepsToClean">Their shuffle files are removed at once, with those of all their ancestors.</param>
/// <param name="StepsToForget">The driver only drops its references, and leaves the rest to Spark's cleaner.</param>
public sealed record ReleaseCommand(
    IReadOnlyList<string> StepsToClean,
    IReadOnlyList<string> StepsToForget,
    IReadOnlyList<string> Broadcasts) : IBridgeMessage<ReleaseCommand>, IDriverCommand
{
    public DriverCommandKind Kind => DriverCommandKind.Release;

    public static ReleaseCommand ReadFrom(PayloadReader reader)
    {
        var stepsToClean = reader.ReadList(reader.ReadText);
        var stepsToForget = reader.ReadList(reader.ReadText);
        var broadcasts = reader.ReadList(reader.ReadText);
        return new ReleaseCommand(stepsToClean, stepsToForget, broadcasts);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.WriteList(StepsToClean, writer.WriteText);
        writer.WriteList(StepsToForget, writer.WriteText);
        writer.WriteList(Broadcasts, writer.WriteText);
    }
}

/// <summary>Leaves a message at the driver until a worker polls for it. There is no reply.</summary>
/// <param name="Message">A CoordinatorMessage of bridge.proto.</param>
public sealed record PostCommand(string Worker, ReadOnlyMemory<byte> Message)
    : IBridgeMessage<PostCommand>, IDriverCommand
{
    public DriverCommandKind Kind => DriverCommandKind.Post;

    public static PostCommand ReadFrom(PayloadReader reader)
    {
        var worker = reader.ReadText();
        var message = reader.ReadRest();
        return new PostCommand(worker, message);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.WriteText(Worker);
        writer.WriteRest(Message);
    }
}

/// <summary>Drops the messages that wait for a worker which has gone. There is no reply.</summary>
public sealed record ForgetCommand(string Worker) : IBridgeMessage<ForgetCommand>, IDriverCommand
{
    public DriverCommandKind Kind => DriverCommandKind.Forget;

    public static ForgetCommand ReadFrom(PayloadReader reader) => new(reader.ReadText());

    public void WriteTo(PayloadWriter writer) => writer.WriteText(Worker);
}

/// <summary>Sets gauges, which Spark's metric sinks report.</summary>
public sealed record GaugesCommand(NamedValues Gauges) : IBridgeMessage<GaugesCommand>, IDriverCommand
{
    public DriverCommandKind Kind => DriverCommandKind.Gauges;

    public static GaugesCommand ReadFrom(PayloadReader reader) => new(reader.Read<NamedValues>());

    public void WriteTo(PayloadWriter writer) => writer.Write(Gauges);
}

/// <summary>Runs a Spark job of one task, so that Spark's UI shows these totals as accumulators.</summary>
public sealed record AccumulateCommand(SparkJobLabels Labels, NamedValues Totals)
    : IBridgeMessage<AccumulateCommand>, IDriverCommand
{
    public DriverCommandKind Kind => DriverCommandKind.Accumulate;

    public static AccumulateCommand ReadFrom(PayloadReader reader)
    {
        var labels = reader.Read<SparkJobLabels>();
        var totals = reader.Read<NamedValues>();
        return new AccumulateCommand(labels, totals);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.Write(Labels);
        writer.Write(Totals);
    }
}
