using JobServer.Protocol;

namespace JobServer.Worker;

/// <param name="MemoryLimit">Bytes for data, over all tasks and jobs.</param>
/// <param name="Slots">How many tasks run at once.</param>
/// <param name="ScratchFolders">For spills and cached files. The worker makes a folder of its own in each, and removes it.</param>
public sealed record WorkerOptions(long MemoryLimit, int Slots, IReadOnlyList<string> ScratchFolders, FnApiSettings FnApi);
