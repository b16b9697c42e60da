namespace JobServer.Spark.Bridge.Messages;

/// <summary>The first frame of a connection that a JVM opens. The listener hangs up unless it issued the secret.</summary>
internal sealed record Hello(string Secret, int ProtocolVersion) : IBridgeMessage<Hello>
{
    public static Hello ReadFrom(PayloadReader reader)
    {
        var secret = reader.ReadText();
        var protocolVersion = reader.ReadInt32();
        return new Hello(secret, protocolVersion);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.WriteText(Secret);
        writer.WriteInt32(ProtocolVersion);
    }
}

/// <summary>The one frame that a JVM writes to the standard input of a beam-job-server that it has started.</summary>
/// <param name="Secret">What the JVM will present when it connects.</param>
/// <param name="ProgramFolder">Where the JVM unpacked the program.</param>
/// <param name="CommandSettings">
/// A <see cref="WorkerSettings"/> for a worker, and empty for the coordinator of a job jar.
/// </param>
internal sealed record ProgramSettings(string Secret, string ProgramFolder, ReadOnlyMemory<byte> CommandSettings)
    : IBridgeMessage<ProgramSettings>
{
    public static ProgramSettings ReadFrom(PayloadReader reader)
    {
        var secret = reader.ReadText();
        var programFolder = reader.ReadText();
        var commandSettings = reader.ReadRest();
        return new ProgramSettings(secret, programFolder, commandSettings);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.WriteText(Secret);
        writer.WriteText(ProgramFolder);
        writer.WriteRest(CommandSettings);
    }
}

/// <summary>What an executor tells the worker that it starts.</summary>
/// <param name="Location">The executor, as Spark names a preferred location.</param>
/// <param name="ExecutorCores">0 if the JVM does not know.</param>
/// <param name="WorkerSetup">The WorkerSetup of bridge.proto, as the coordinator wrote it.</param>
public sealed record WorkerSettings(
    string WorkerId,
    string Location,
    int ExecutorCores,
    IReadOnlyList<string> ScratchFolders,
    ReadOnlyMemory<byte> WorkerSetup) : IBridgeMessage<WorkerSettings>
{
    public static WorkerSettings ReadFrom(PayloadReader reader)
    {
        var workerId = reader.ReadText();
        var location = reader.ReadText();
        var executorCores = reader.ReadInt32();
        var scratchFolders = reader.ReadList(reader.ReadText);
        var workerSetup = reader.ReadBytes();
        return new WorkerSettings(workerId, location, executorCores, scratchFolders, workerSetup);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.WriteText(WorkerId);
        writer.WriteText(Location);
        writer.WriteInt32(ExecutorCores);
        writer.WriteList(ScratchFolders, writer.WriteText);
        writer.WriteBytes(WorkerSetup);
    }
}
