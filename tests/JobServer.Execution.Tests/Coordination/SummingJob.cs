using JobServer.Execution.Tests.Simulation;
using JobServer.Planning;
using JobServer.Protocol;
using JobServer.Protocol.Monitoring;
using JobServer.Storage;
using JobServer.Testing;
using JobServer.Testing.Sdk;

namespace JobServer.Execution.Tests.Coordination;

/// <summary>
/// A job on the simulated engine, without faults, that sums the numbers from 1 up, one in each round. It runs on the test's
/// thread, by a clock of its own. A test sets the hooks to act at a chosen point, and if a hook throws, so does the call that ran it.
/// </summary>
internal sealed class SummingJob : IDisposable
{
    private readonly TempFolder _folder = new();
    private readonly CancellationTokenSource _cancel = new();
    private readonly SimulationContext _simulation;
    private readonly string _name;
    private Coordinator? _coordinator;

    /// <param name="sharedWith">A job whose store this one uses too.</param>
    public SummingJob(string name = "sum", SummingJob? sharedWith = null)
    {
        var settings = new ScenarioSettings(Distributed: false, Slots: 1, KeyGroups: 1, Checkpoints: true, CheckpointMillis: 0);
        var noFaults = new int[Enum.GetValues<Fault>().Length];
        var scenario = new Scenario(SourceKind.TestStream, [], [], [], Variants: 1, settings, noFaults, RandomSeed: 1);
        _simulation = new SimulationContext(scenario);
        _name = name;
        Store.Files = sharedWith?.Store.Files ?? [];
    }

    public int Count { get; set; } = 3;

    public bool TakesCheckpoints { get; set; } = true;

    public int MaxRetries { get; set; }

    /// <summary>How long each step waits before its tasks run, by the job's clock.</summary>
    public TimeSpan StepTime { get; set; }

    /// <summary>How long each step then waits before it reports.</summary>
    public TimeSpan TimeAfterStep { get; set; }

    public Action<long> InDoFn { get; set; } = _ => { };

    public Action<long> OnFinalized { get; set; } = _ => { };

    public Action BeforeCommit { get; set; } = () => { };

    public Action AfterEngineEnds { get; set; } = () => { };

    public MemoryStore Store => _simulation.Store;

    public string WorkFolder => _folder["work"];

    public TimeSpan Elapsed => TimeSpan.FromMilliseconds(_simulation.Loop.ElapsedMillis);

    public List<string> Log { get; } = [];

    public List<long> Sums { get; } = [];

    public List<long> Finalized { get; } = [];

    /// <summary>The data files that no whole manifest names.</summary>
    public List<string> DeadFiles
    {
        get
        {
            var needed = Store.WholeManifests().SelectMany(manifest => manifest.Files.Keys);
            return [.. Store.Files.Keys.Where(StoreNames.IsData).Except(needed)];
        }
    }

    public RunOutcome Run() => Run(SumPlan());

    public RunOutcome Run(Plan plan)
    {
        var spec = new JobSpec { JobId = $"{_name}-id", JobName = _name, Plan = plan };
        var request = new ExecutionRequest(spec, new Dictionary<string, string>(), WorkFolder)
        {
            Streaming = new StreamingSettings { CheckpointDir = TakesCheckpoints ? Store.Location : null, MaxRetries = MaxRetries },
        };
        using var server = new SimulatedServer(_simulation, request);
        _coordinator = new Coordinator(request, new HookedEngine(this, server), line => Log.Add(line.Text), _simulation.Loop.Clock);
        return _simulation.Loop.Run(() => _coordinator.RunAsync(_cancel.Token));
    }

    public void Suspend() => _coordinator!.Suspend();

    public void CancelAfter(TimeSpan delay) =>
        _simulation.Loop.Clock.CreateTimer(_ => _cancel.Cancel(), state: null, delay, Timeout.InfiniteTimeSpan);

    public void Dispose()
    {
        _cancel.Dispose();
        _folder.Dispose();
    }

    private Plan SumPlan()
    {
        var pipeline = new ScriptedPipeline();
        var note = new DoFn<long, (string, long)>((number, context) =>
        {
            InDoFn(number);
            context.OnCommit(() =>
            {
                Finalized.Add(number);
                OnFinalized(number);
            });
            context.Emit(("key", number));
        });
        pipeline.TestStream<long>(AddNumbers)
            .ParDo("Note", note with { Finalizes = true })
            .SumPerKey()
            .ParDo<long>("Collect", (sum, _) => Sums.Add(sum.Value));
        return Planner.Plan(pipeline.ToProto());
    }

    private void AddNumbers(TestStreamBuilder<long> stream)
    {
        for (var number = 1; number <= Count; number++)
        {
            stream.Add((number, 0));
        }
    }

    /// <summary>Passes every call on to the simulated engine, and runs the test's hooks.</summary>
    private sealed class HookedEngine(SummingJob test, IEngine simulated) : IEngine, IEngineJob
    {
        private IEngineJob _job = null!;

        public EngineTraits Traits => _job.Traits;

        public int Slots => _job.Slots;

        public IFileStore Store => _job.Store;

        public async Task<IEngineJob> OpenAsync(ExecutionRequest job, Action<WorkerEvent> events, CancellationToken cancel)
        {
            _job = await simulated.OpenAsync(job, events, cancel);
            return this;
        }

        public async Task<IReadOnlyList<TaskReport>> RunAsync(Step step, CancellationToken cancel)
        {
            await Task.Delay(test.StepTime, test._simulation.Loop.Clock, cancel);
            var reports = await _job.RunAsync(step, cancel);
            await Task.Delay(test.TimeAfterStep, test._simulation.Loop.Clock, cancel);
            return reports;
        }

        public Task<IReadOnlyList<TaskReport>> RereadReportsAsync(long step, CancellationToken cancel) =>
            _job.RereadReportsAsync(step, cancel);

        public Task CollectAsync(IReadOnlyList<BucketRead> buckets, Action<ReadOnlySpan<byte>> consume, CancellationToken cancel) =>
            _job.CollectAsync(buckets, consume, cancel);

        public Task BroadcastAsync(string name, string localPath, CancellationToken cancel) =>
            _job.BroadcastAsync(name, localPath, cancel);

        public void Release(long step) => _job.Release(step);

        public Task CommitAsync(Commit commit, CancellationToken cancel)
        {
            test.BeforeCommit();
            return _job.CommitAsync(commit, cancel);
        }

        public void PublishMetrics(Func<IReadOnlyList<MonitoringInfo>> metrics) => _job.PublishMetrics(metrics);

        public async ValueTask DisposeAsync()
        {
            await _job.DisposeAsync();
            test.AfterEngineEnds();
        }
    }
}
