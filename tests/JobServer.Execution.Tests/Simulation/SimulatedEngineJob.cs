using JobServer.Model;
using JobServer.Protocol;
using JobServer.Protocol.Monitoring;
using JobServer.Protocol.Pipelines;
using JobServer.Storage;
using JobServer.Worker;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>
/// The engine as the coordinator sees it. It checks that the coordinator keeps to the contract of <see cref="IEngineJob"/>.
/// </summary>
internal sealed class SimulatedEngine : IEngineJob
{
    private readonly World _world;
    private readonly Server _server;
    private readonly ExecutionRequest _job;
    private readonly Cluster _cluster;
    private int _running;

    public SimulatedEngine(World world, Server server, ExecutionRequest job, Action<WorkerEvent> events)
    {
        _world = world;
        _server = server;
        _job = job;
        _cluster = new Cluster(world, server, job, events);
        var settings = world.Scenario.Settings;
        Traits = new EngineTraits("simulated", settings.KeyGroups, settings.Distributed, UiAddress: "");
        Store = new FaultyStore(world, server, Fault.FailCoordinatorStoreCall);

        // As after a change of cluster, a job that resumes has other slots.
        Slots = settings.Slots + (world.Restarts % 2);
    }

    public EngineTraits Traits { get; }

    public int Slots { get; }

    public IFileStore Store { get; }

    public SortedSet<long> KeptSteps { get; } = [];

    public async Task<IReadOnlyList<TaskReport>> RunAsync(Step step, CancellationToken cancel)
    {
        _server.CrashPoint();
        _world.Log($"run step {step.Id}, '{step.Name}', with {step.Tasks.Count} tasks");
        RequireKept(step.Tasks.SelectMany(task => task.Reads).Select(read => read.Step));
        _world.Require(_cluster.TryDefine(step), $"The step id {step.Id} is used twice.");
        KeptSteps.Add(step.Id);
        NoteWatermark(step.Tasks[0]);
        InterruptSometimes();
        _running++;
        try
        {
            var reports = await ReportsAsync(step.Id, cancel);
            if (_world.Strikes(Fault.FailStep))
            {
                throw new FailureException(Failure.Types.Kind.Lost, $"A task failed too often {World.Injected}.");
            }

            return reports;
        }
        catch (Exception e)
        {
            if (e is OperationCanceledException && !_server.HasCrashed)
            {
                _world.Seen.Add(Situation.StepCancelled);
            }

            Release(step.Id);
            throw;
        }
        finally
        {
            _running--;
        }
    }

    public Task<IReadOnlyList<TaskReport>> RereadReportsAsync(long step, CancellationToken cancel)
    {
        _world.Log($"reread the reports of step {step}");
        _world.Seen.Add(Situation.RoundRecovered);
        RequireKept([step]);
        return ReportsAsync(step, cancel);
    }

    public async Task CollectAsync(IReadOnlyList<BucketRead> buckets, Action<ReadOnlySpan<byte>> consume, CancellationToken cancel)
    {
        RequireKept(buckets.Select(read => read.Step));
        var tally = new JobServer.Shuffle.Blocks.ReadTally(buckets);
        using var scratch = new ByteBuffer();
        foreach (var block in await _cluster.ReadAsync(buckets, cancel))
        {
            JobServer.Shuffle.Blocks.BlockFormat.Open(block, scratch, out var header);
            tally.Add(header);
            consume(block);
        }

        if (tally.ChangedSteps().Count > 0)
        {
            _world.Seen.Add(Situation.ChangeFoundInSideInput);
        }
    }

    public async Task BroadcastAsync(string name, string localPath, CancellationToken cancel)
    {
        await _world.DelayAsync(5, cancel);
        _world.Require(_cluster.Broadcasts.TryAdd(name, localPath), "A broadcast's name is used twice.");
    }

    public void Release(long step)
    {
        _world.Log($"release step {step}");
        KeptSteps.Remove(step);
    }

    public async Task CommitAsync(Commit commit, CancellationToken cancel)
    {
        _server.ThrowIfCrashed();
        _world.Log($"commit {commit.Attempts.Count} attempts, and {commit.DeadFiles.Count} dead files");
        foreach (var name in commit.DeadFiles)
        {
            _cluster.Broadcasts.Remove(name);
        }

        foreach (var executor in _cluster.Executors.ToList())
        {
            await _world.DelayAsync(5, cancel);
            if (_server.Crashes(weight: 5) && commit.Attempts.Count > 0)
            {
                _world.Seen.Add(Situation.CrashBeforeFinalization);
            }

            _server.ThrowIfCrashed();
            await executor.CommitAsync(commit, cancel);
        }
    }

    public void PublishMetrics(Func<IReadOnlyList<MonitoringInfo>> metrics)
    {
        // The model reads them from the job.
    }

    public ValueTask DisposeAsync()
    {
        _world.Require(_running == 0, "The job ended while one of its steps was running.");
        return _cluster.DisposeAsync();
    }

    private async Task<IReadOnlyList<TaskReport>> ReportsAsync(long step, CancellationToken cancel)
    {
        var outputs = await _cluster.FetchAsync(step, cancel);
        var reports = outputs.Select(output => output.Report.Clone()).ToArray();
        _world.Dice.Shuffle(reports);
        if (reports.Any(report => report.HandOffs.Count > 0))
        {
            _world.Seen.Add(Situation.HandOffReported);
        }

        if (reports.Any(report => report.PushedBack.Count > 0))
        {
            _world.Seen.Add(Situation.InputPushedBack);
        }

        return reports;
    }

    private void RequireKept(IEnumerable<long> steps)
    {
        foreach (var step in steps)
        {
            _world.Require(KeptSteps.Contains(step), $"Step {step} is read after it was released.");
        }
    }

    private void InterruptSometimes()
    {
        if (_world.Strikes(Fault.Suspend))
        {
            _server.Run.Suspend();
        }

        if (_job.Spec.Plan.Unbounded && _world.Strikes(Fault.Drain))
        {
            _server.Run.Drain();
        }
    }

    private void NoteWatermark(TaskSpec task)
    {
        var isStateful = _job.Spec.Plan.Stages[task.Stage].Kind == Stage.Types.Kind.Stateful;
        if (isStateful && task.KeyGroups.Any(group => group.NextExpiry == task.Clocks.Watermark - 1))
        {
            _world.Seen.Add(Situation.WatermarkOnWindowEnd);
        }
    }
}
