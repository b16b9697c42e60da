using System.Threading.Channels;
using Google.Protobuf;
using JobServer.Protocol.Fn;

namespace JobServer.Testing.SdkHarness;

/// <summary>One message of the data stream: a transform's encoded elements, or its timers if there is a family.</summary>
internal sealed record Chunk(string Transform, string? Family, ByteString Bytes, bool IsLast = false);

/// <summary>A bundle's data, state and logging streams to the runner: over gRPC, or in memory for the simulation.</summary>
internal interface IRunnerStreams
{
    /// <summary>What the runner sends to the bundle that has this instruction id.</summary>
    ChannelReader<Chunk> Inbox(string url, string instruction);

    void Send(string url, string instruction, Chunk chunk);

    /// <summary>Sends a state request, and blocks until its response comes.</summary>
    StateResponse RequestState(string url, StateRequest request);

    void Log(LogEntry entry);
}
