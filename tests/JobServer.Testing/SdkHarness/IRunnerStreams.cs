using System.Threading.Channels;
using JobServer.Protocol.Fn;

namespace JobServer.Testing.SdkHarness;

/// <summary>A bundle's data, state and logging streams to the runner: over gRPC, or in memory for the simulation.</summary>
internal interface IRunnerStreams
{
    ChannelReader<Chunk> Inbox(string url, string instruction);

    void Send(string url, string instruction, Chunk chunk);

    StateResponse Ask(string url, StateRequest request);

    void Log(LogEntry entry);
}
