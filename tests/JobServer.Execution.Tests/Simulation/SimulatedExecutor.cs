using JobServer.Harness;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Storage;
using JobServer.Worker;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>What one attempt produced.</summary>
/// <param name="Executor">Where it ran. The blocks are lost if that executor dies.</param>
/// <param name="Blocks">By bucket.</param>
internal sealed record AttemptOutput(SimulatedExecutor Executor, TaskReport Report, ILookup<int, byte[]> Blocks, List<WorkerEvent> Events);

/// <summary>An executor of the <see cref="SimulatedCluster"/>: a real worker, with an <see cref="InMemoryHarness"/>.</summary>
internal sealed class SimulatedExecutor : IArtifactSource, IAsyncDisposable
{
    private readonly SimulationContext _simulation;
    private readonly Plan _plan;
    private readonly IFileStore _store;
    private readonly IReadOnlyDictionary<string, string> _broadcasts;
    private readonly SimulatedReaderThreads _readerThreads;
    private readonly TaskRunner _taskRunner;

    /// <summary>The events of the current attempt. The cluster decides when, and whether, the coordinator gets them.</summary>
    private List<WorkerEvent> _events = [];

    /// <summary>The id of the descriptor of each bundle that has started since the current attempt did.</summary>
    private readonly List<string> _bundles = [];

    /// <summary>The attempts since the last settlement that have asked for finalization.</summary>
    private readonly List<string> _attemptsToFinalize = [];

    /// <param name="broadcasts">By name: the local path of each broadcast.</param>
    public SimulatedExecutor(
        SimulationContext simulation,
        ExecutionRequest job,
        IFileStore store,
        IReadOnlyDictionary<string, string> broadcasts)
    {
        _simulation = simulation;
        _plan = job.Spec.Plan;
        _store = store;
        _broadcasts = broadcasts;
        _readerThreads = new SimulatedReaderThreads(simulation);
        var options = new WorkerOptions(MemoryLimit: 64 << 20, Slots: 1, [job.WorkFolder], new FnApiSettings());
        var runtime = new WorkerRuntime(options, simulation.WorkerClock);
        var harness = new InMemoryHarness { BeforeBundle = descriptor => _bundles.Add(descriptor.ProcessBundle.Id) };
        _taskRunner = new TaskRunner(runtime, job.Spec, this, workerEvent => _events.Add(workerEvent), harness, _readerThreads);
    }

    public bool IsDead { get; private set; }

    public (int UnsettledAttempts, int OpenReaders) Kept => _taskRunner.Kept;

    public string? Find(string sha256) => null;

    /// <exception cref="FailureException">The attempt failed.</exception>
    public AttemptOutput Run(TaskSpec spec, IEnumerable<byte[]> input)
    {
        _events = [];
        _bundles.Clear();
        var host = new SimulatedTaskHost(this, new Queue<byte[]>(input));

        // The worker gets a copy, as it would over a network, so that it shares no message with the coordinator.
        var report = _simulation.Loop.RunBlocking(() => _taskRunner.Run(spec.Clone(), host, CancellationToken.None));
        if (report.NeedsFinalization)
        {
            _attemptsToFinalize.Add(report.Attempt);
        }

        NoteSituations(spec);
        _readerThreads.RunSome();
        return new AttemptOutput(this, report, host.Output.ToLookup(block => block.Bucket, block => block.Bytes), _events);
    }

    public async Task CommitAsync(Commit commit, CancellationToken cancel)
    {
        var unsettledBefore = Kept.UnsettledAttempts;
        await _taskRunner.CommitAsync(commit, cancel);
        if (commit.Settlement is { } settlement && Kept.UnsettledAttempts < unsettledBefore)
        {
            if (_attemptsToFinalize.Except(settlement.CountedAttempts).Any())
            {
                _simulation.Occurred.Add(Situation.AttemptSettled);
            }
        }

        if (commit.Settlement is not null)
        {
            _attemptsToFinalize.Clear();
        }
    }

    public ValueTask DisposeAsync()
    {
        IsDead = true;
        return _taskRunner.DisposeAsync();
    }

    private void NoteSituations(TaskSpec task)
    {
        var stage = _plan.Stages[task.Stage];
        if (stage.Grouping?.Combining is { } combining && _bundles.Contains(combining.MergeAccumulators.ProcessBundle.Id))
        {
            _simulation.Occurred.Add(combining.Precombine is null ? Situation.LiftedCombineMerged : Situation.UnliftedCombineMerged);
        }

        var isCapped = stage.Kind == Stage.Types.Kind.Elements && _simulation.Scenario.Settings.MaxBundleSize > 0;
        if (isCapped && _bundles.Count(id => id == stage.BundleDescriptor?.ProcessBundle.Id) > 1)
        {
            _simulation.Occurred.Add(Situation.BundlesCapped);
        }

        if (task.MergePushedBack)
        {
            _simulation.Occurred.Add(Situation.PushedBackFilesMerged);
        }

        if (task.KeyGroups.Any(group => group.FilesToLeave.Count > 0))
        {
            _simulation.Occurred.Add(Situation.StateFilesCompacted);
        }
    }

    private sealed class SimulatedTaskHost(SimulatedExecutor executor, Queue<byte[]> input) : ITaskHost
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
                throw new FileNotFoundException($"There is no broadcast {executor._simulation.Store.Alias(name)}.");
            }

            File.WriteAllBytes(localPath, File.ReadAllBytes(path));
        }

        /// <summary>Only an engine that is not distributed lends slots, as the embedded one does and Spark does not.</summary>
        public IDisposable? TryBorrowSlot() => executor._simulation.Scenario.Settings.Distributed ? null : new UncountedSlot();
    }

    private sealed class UncountedSlot : IDisposable
    {
        public void Dispose()
        {
            // The simulated engine does not count its slots.
        }
    }
}
