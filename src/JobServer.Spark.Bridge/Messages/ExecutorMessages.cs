namespace JobServer.Spark.Bridge.Messages;

/// <summary>
/// What the driver passes on from an executor to the coordinator. The kind of the frame says what the payload is.
/// </summary>
/// <param name="Sender">A worker, or an attempt at a task of a collect.</param>
public sealed record ForwardedMessage(string Sender, ReadOnlyMemory<byte> Payload) : IBridgeMessage<ForwardedMessage>
{
    public static ForwardedMessage ReadFrom(PayloadReader reader)
    {
        var sender = reader.ReadText();
        var payload = reader.ReadRest();
        return new ForwardedMessage(sender, payload);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.WriteText(Sender);
        writer.WriteRest(Payload);
    }
}

/// <summary>Collected bytes that go ahead of a task's result, so that the result stays small.</summary>
/// <param name="Call">The number of the <see cref="CollectCommand"/>.</param>
public sealed record OverflowChunk(long Call, ReadOnlyMemory<byte> Bytes) : IBridgeMessage<OverflowChunk>
{
    public static OverflowChunk ReadFrom(PayloadReader reader)
    {
        var call = reader.ReadInt64();
        var bytes = reader.ReadRest();
        return new OverflowChunk(call, bytes);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.WriteInt64(Call);
        writer.WriteRest(Bytes);
    }
}

/// <summary>Answers a worker's poll with the messages that were waiting for it at the driver.</summary>
/// <param name="Messages">Each is a CoordinatorMessage of bridge.proto.</param>
public sealed record PollAnswer(IReadOnlyList<ReadOnlyMemory<byte>> Messages) : IBridgeMessage<PollAnswer>
{
    public static PollAnswer ReadFrom(PayloadReader reader) => new(reader.ReadToEnd(reader.ReadBytes));

    public void WriteTo(PayloadWriter writer)
    {
        foreach (var message in Messages)
        {
            writer.WriteBytes(message);
        }
    }
}

/// <summary>
/// A worker asks its task's JVM for part of a broadcast file. The answer is a <see cref="BroadcastChunk"/>.
/// </summary>
public sealed record BroadcastChunkRequest(string Name, int Index) : IBridgeMessage<BroadcastChunkRequest>
{
    public static BroadcastChunkRequest ReadFrom(PayloadReader reader)
    {
        var name = reader.ReadText();
        var index = reader.ReadInt32();
        return new BroadcastChunkRequest(name, index);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.WriteText(Name);
        writer.WriteInt32(Index);
    }
}

/// <summary>The answer to a <see cref="BroadcastChunkRequest"/>.</summary>
/// <param name="ChunkCount">0 if the step has no such file. An empty file has one empty chunk.</param>
public sealed record BroadcastChunk(int ChunkCount, ReadOnlyMemory<byte> Bytes) : IBridgeMessage<BroadcastChunk>
{
    public static BroadcastChunk ReadFrom(PayloadReader reader)
    {
        var chunkCount = reader.ReadInt32();
        var bytes = reader.ReadRest();
        return new BroadcastChunk(chunkCount, bytes);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.WriteInt32(ChunkCount);
        writer.WriteRest(Bytes);
    }
}

/// <summary>Ends a task's connection, and makes the JVM throw an exception with this mark and summary in its text.</summary>
/// <param name="Mark">
/// The mark of the FailedAttempt of bridge.proto that the worker has already sent to the coordinator.
/// </param>
public sealed record TaskFailure(string Mark, string Summary) : IBridgeMessage<TaskFailure>
{
    public static TaskFailure ReadFrom(PayloadReader reader)
    {
        var mark = reader.ReadText();
        var summary = reader.ReadText();
        return new TaskFailure(mark, summary);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.WriteText(Mark);
        writer.WriteText(Summary);
    }
}
