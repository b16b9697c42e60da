using System.Collections.Concurrent;
using System.Security.Cryptography;

namespace JobServer.Harness.Services;

/// <summary>The ids that a server has issued and still honours.</summary>
internal sealed class Registry
{
    private long _instructions;

    public ConcurrentDictionary<HarnessPool, bool> Pools { get; } = new();

    public ConcurrentDictionary<string, SdkHarness> Harnesses { get; } = new();

    /// <summary>The same harnesses, by <see cref="SdkHarness.InstructionSecret"/>.</summary>
    public ConcurrentDictionary<string, SdkHarness> InstructionSecrets { get; } = new();

    /// <summary>Each descriptor as a gRPC frame, with the job that it belongs to.</summary>
    public ConcurrentDictionary<string, (HarnessContext Job, byte[] Frame)> Descriptors { get; } = new();

    public PoolTurns PoolTurns { get; } = new();

    public static string NewSecret() => RandomNumberGenerator.GetHexString(32, lowercase: true);

    /// <summary>The number that starts an instruction's id.</summary>
    public long NextInstruction() => Interlocked.Increment(ref _instructions);

    public bool WasIssued(long instruction) => instruction > 0 && instruction <= Volatile.Read(ref _instructions);
}
