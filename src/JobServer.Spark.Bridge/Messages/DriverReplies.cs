namespace JobServer.Spark.Bridge.Messages;

/// <summary>
/// Starts a reply. The command's result follows it if the command succeeded, and a <see cref="CommandError"/> if not.
/// </summary>
/// <param name="Parallelism">Spark's default parallelism at the time, or 0 if it is not known.</param>
public sealed record ReplyHeader(long Call, int Parallelism, bool Succeeded) : IBridgeMessage<ReplyHeader>
{
    public static ReplyHeader ReadFrom(PayloadReader reader)
    {
        var call = reader.ReadInt64();
        var parallelism = reader.ReadInt32();
        var succeeded = reader.ReadFlag();
        return new ReplyHeader(call, parallelism, succeeded);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.WriteInt64(Call);
        writer.WriteInt32(Parallelism);
        writer.WriteFlag(Succeeded);
    }
}

/// <summary>Why a command failed.</summary>
/// <param name="Text">The exception and its causes.</param>
public sealed record CommandError(string Text) : IBridgeMessage<CommandError>
{
    public static CommandError ReadFrom(PayloadReader reader) => new(reader.ReadText());

    public void WriteTo(PayloadWriter writer) => writer.WriteText(Text);
}

/// <summary>The result of a <see cref="DescribeCommand"/>.</summary>
/// <param name="ContextProvided">The user's program made the SparkContext, so its settings cannot change.</param>
/// <param name="MasterChosen">The master was chosen by the user, and is not just spark-submit's default.</param>
/// <param name="Values">One for each key, in order. A setting that is absent has an empty value.</param>
public sealed record DescribeResult(bool ContextProvided, bool MasterChosen, IReadOnlyList<string> Values)
    : IBridgeMessage<DescribeResult>
{
    public static DescribeResult ReadFrom(PayloadReader reader)
    {
        var contextProvided = reader.ReadFlag();
        var masterChosen = reader.ReadFlag();
        var values = reader.ReadToEnd(reader.ReadText);
        return new DescribeResult(contextProvided, masterChosen, values);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.WriteFlag(ContextProvided);
        writer.WriteFlag(MasterChosen);
        foreach (var value in Values)
        {
            writer.WriteText(value);
        }
    }
}

/// <summary>The result of a <see cref="StartCommand"/>.</summary>
/// <param name="UiAddress">Empty if Spark's UI is off.</param>
public sealed record StartResult(string SparkVersion, string ApplicationId, string UiAddress)
    : IBridgeMessage<StartResult>
{
    public static StartResult ReadFrom(PayloadReader reader)
    {
        var sparkVersion = reader.ReadText();
        var applicationId = reader.ReadText();
        var uiAddress = reader.ReadText();
        return new StartResult(sparkVersion, applicationId, uiAddress);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.WriteText(SparkVersion);
        writer.WriteText(ApplicationId);
        writer.WriteText(UiAddress);
    }
}

/// <summary>The result of a ping.</summary>
public sealed record PingResult(bool ContextStopped) : IBridgeMessage<PingResult>
{
    public static PingResult ReadFrom(PayloadReader reader) => new(reader.ReadFlag());

    public void WriteTo(PayloadWriter writer) => writer.WriteFlag(ContextStopped);
}

/// <summary>The result of a <see cref="CollectCommand"/>.</summary>
public sealed record CollectResult(IReadOnlyList<CollectedTask> Tasks) : IBridgeMessage<CollectResult>
{
    public static CollectResult ReadFrom(PayloadReader reader) => new(reader.ReadToEnd(reader.Read<CollectedTask>));

    public void WriteTo(PayloadWriter writer)
    {
        foreach (var task in Tasks)
        {
            writer.Write(task);
        }
    }
}

/// <summary>
/// What one task of a collect returns. Its data is a run of blocks, each after its length: first any
/// <see cref="OverflowChunk"/>s of this attempt, and then the last bytes.
/// </summary>
/// <param name="Attempt">The attempt that Spark accepted.</param>
public sealed record CollectedTask(string Attempt, ReadOnlyMemory<byte> LastBytes) : IBridgeMessage<CollectedTask>
{
    public static CollectedTask ReadFrom(PayloadReader reader)
    {
        var attempt = reader.ReadText();
        var lastBytes = reader.ReadBytes();
        return new CollectedTask(attempt, lastBytes);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.WriteText(Attempt);
        writer.WriteBytes(LastBytes);
    }
}
