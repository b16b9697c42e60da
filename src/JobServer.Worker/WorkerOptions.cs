using JobServer.Protocol;

namespace JobServer.Worker;

/// <summary>What an engine gives a <see cref="WorkerRuntime"/> to work with.</summary>
/// <param name="MemoryLimit">Bytes for data, over all tasks and jobs.</param>
/// <param name="Slots">How many tasks run at once.</param>
/// <param name="ScratchFolders">For spills and cached files. The worker makes a folder of its own in each, and removes it.</param>
/// <param name="FnApi">Where harnesses reach the worker.</param>
public sealed record WorkerOptions(long MemoryLimit, int Slots, IReadOnlyList<string> ScratchFolders, FnApiSettings FnApi);
