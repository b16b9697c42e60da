using System.Collections.Concurrent;
using JobServer.Protocol.Fn;

namespace JobServer.Harness.Services;

/// <summary>
/// The ids that one <see cref="FnApiServer"/> has issued and still honours, for all its jobs. The services look callers up here.
/// Any thread may call it.
/// </summary>
internal sealed class FnApiRegistry
{
    private readonly ConcurrentDictionary<HarnessPool, bool> _pools = new();
    private readonly ConcurrentDictionary<string, SdkHarness> _harnessesByWorkerId = new();
    private readonly ConcurrentDictionary<string, SdkHarness> _harnessesByInstructionSecret = new();
    private readonly ConcurrentDictionary<string, (HarnessContext Job, ProcessBundleDescriptor Descriptor)> _descriptors = new();
    private long _lastInstructionNumber;

    /// <summary>The pools that have not been disposed.</summary>
    public ICollection<HarnessPool> Pools => _pools.Keys;

    public WorkerPoolTurns WorkerPoolTurns { get; } = new();

    public void AddPool(HarnessPool pool) => _pools[pool] = true;

    public void RemovePool(HarnessPool pool) => _pools.TryRemove(pool, out _);

    public void AddHarness(SdkHarness harness)
    {
        _harnessesByWorkerId[harness.WorkerId] = harness;
        _harnessesByInstructionSecret[harness.InstructionSecret] = harness;
    }

    public void RemoveHarness(SdkHarness harness)
    {
        WorkerPoolTurns.EndTurn(harness);
        _harnessesByWorkerId.TryRemove(harness.WorkerId, out _);
        _harnessesByInstructionSecret.TryRemove(harness.InstructionSecret, out _);
    }

    public SdkHarness? FindByWorkerId(string workerId) => _harnessesByWorkerId.GetValueOrDefault(workerId);

    public SdkHarness? FindByInstructionSecret(string secret) => _harnessesByInstructionSecret.GetValueOrDefault(secret);

    /// <param name="descriptor">Must not be changed afterwards.</param>
    public void AddDescriptor(HarnessContext job, ProcessBundleDescriptor descriptor) => _descriptors[descriptor.Id] = (job, descriptor);

    public void RemoveDescriptor(string id) => _descriptors.TryRemove(id, out _);

    /// <param name="caller">Null for a caller that sent no worker id, whom the secret in the descriptor's id admits.</param>
    /// <returns>Null if there is no such descriptor, or it belongs to another job than the caller's.</returns>
    public ProcessBundleDescriptor? FindDescriptor(string id, SdkHarness? caller)
    {
        if (!_descriptors.TryGetValue(id, out var entry))
        {
            return null;
        }

        if (caller is not null && !ReferenceEquals(caller.Job, entry.Job))
        {
            return null;
        }

        return entry.Descriptor;
    }

    /// <summary>Issues the number with which an instruction's id starts. The first is 1.</summary>
    public long NextInstructionNumber() => Interlocked.Increment(ref _lastInstructionNumber);

    /// <summary>Tells a late message about an instruction that has ended from one about an instruction that never was.</summary>
    public bool WasIssued(long instructionNumber) =>
        instructionNumber > 0 && instructionNumber <= Volatile.Read(ref _lastInstructionNumber);
}
