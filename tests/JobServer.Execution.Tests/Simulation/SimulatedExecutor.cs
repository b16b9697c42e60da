using JobServer.Harness;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Storage;
using JobServer.Worker;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>What one attempt gave.</summary>
internal sealed record AttemptOutput(Executor Executor, TaskReport Report, ILookup<int, byte[]> Blocks, List<WorkerEvent> Events);

/// <summary>A real worker, with a harness in memory.</summary>
internal sealed class Executor : IArtifactSource, IAsyncDisposable
{
    private readonly World _world;
    private readonly IFileStore _store;
    private readonly IReadOnlyDictionary<string, string> _broadcasts;
    private readonly TaskRunner _worker;
    private List<WorkerEvent> _events = [];

    /// <param name="broadcasts">The local path of each.</param>
    public Executor(World world, ExecutionRequest job, IFileStore store, IReadOnlyDictionary<string, string> broadcasts)
    {
        _world = world;
        _store = store;
        _broadcasts = broadcasts;
        var options = new WorkerOptions(MemoryLimit: 64 << 20, Slots: 1, [job.WorkFolder], new FnApiSettings());
        var runtime = new WorkerRuntime(options, world.WorkerClock);
        _worker = new TaskRunner(runtime, job.Spec, this, news => _events.Add(news), new InMemoryHarness());
    }

    public bool IsDead { get; private set; }

    public string? Find(string sha256) => null;

    /// <exception cref="FailureException">The attempt failed.</exception>
    public AttemptOutput Run(TaskSpec spec, IEnumerable<byte[]> input)
    {
        _events = [];
        var host = new Host(this, new Queue<byte[]>(input));

        // A copy, as over a network, so that the worker and the coordinator share no message.
        var report = _world.Loop.RunBlocking(() => _worker.Run(spec.Clone(), host, CancellationToken.None));
        return new AttemptOutput(this, report, host.Output.ToLookup(block => block.Bucket, block => block.Bytes), _events);
    }

    public Task CommitAsync(Commit commit, CancellationToken cancel) => _worker.CommitAsync(commit, cancel);

    public ValueTask DisposeAsync()
    {
        IsDead = true;
        return _worker.DisposeAsync();
    }

    private sealed class Host(Executor executor, Queue<byte[]> input) : ITaskHost
    {
        public List<(int Bucket, byte[] Bytes)> Output { get; } = [];

        public IFileStore Store => executor._store;

        public bool ReadInput(ByteBuffer block)
        {
            if (!input.TryDequeue(out var bytes))
            {
                return false;
            }

            block.Write(bytes);
            return true;
        }

        public void WriteOutput(int bucket, ReadOnlySpan<byte> block) => Output.Add((bucket, block.ToArray()));

        public void FetchBroadcast(string name, string localPath)
        {
            if (!executor._broadcasts.TryGetValue(name, out var path))
            {
                throw new FileNotFoundException($"There is no broadcast {executor._world.Store.Alias(name)}.");
            }

            File.WriteAllBytes(localPath, File.ReadAllBytes(path));
        }

        /// <summary>As on the real engines, only the one that is not distributed lends slots.</summary>
        public IDisposable? TryBorrowSlot() => executor._world.Scenario.Settings.Distributed ? null : new Slot();
    }

    private sealed class Slot : IDisposable
    {
        public void Dispose()
        {
            // The simulated engine does not count its slots.
        }
    }
}
