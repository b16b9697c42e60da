using JobServer.Model;
using JobServer.Protocol;
using JobServer.Protocol.Monitoring;
using JobServer.Shuffle.Blocks;
using JobServer.Storage;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>
/// The engine as the coordinator sees it. It passes the work to a <see cref="SimulatedCluster"/>, and checks that the
/// coordinator keeps to the contract of <see cref="IEngineJob"/>.
/// </summary>
internal sealed class SimulatedEngineJob : IEngineJob
{
    private const int MaxCallMillis = 5;

    /// <summary>The time between a checkpoint and its finalizations is short, and a crash there is a case that matters.</summary>
    private const int CommitCrashWeight = 5;

    private readonly SimulationContext _simulation;
    private readonly SimulatedServer _server;
    private readonly ExecutionRequest _job;
    private readonly SimulatedCluster _cluster;
    private readonly FaultyStore _store;
    private int _runningSteps;
    private bool _isLost;

    public SimulatedEngineJob(SimulationContext simulation, SimulatedServer server, ExecutionRequest job, Action<WorkerEvent> events)
    {
        _simulation = simulation;
        _server = server;
        _job = job;
        _cluster = new SimulatedCluster(simulation, server, job, events);
        var settings = simulation.Scenario.Settings;
        Traits = new EngineTraits("simulated", settings.KeyGroups, settings.Distributed, UiAddress: "");
        _store = new FaultyStore(simulation, server, Fault.FailCoordinatorStoreCall);

        // A job that resumes has a different number of slots, as it might on another cluster.
        Slots = settings.Slots + (simulation.Restarts % 2);
    }

    public EngineTraits Traits { get; }

    public int Slots { get; }

    public IFileStore Store => _store;

    public IReadOnlyList<SimulatedExecutor> Executors => _cluster.Executors;

    /// <summary>The steps that have been run and not yet released.</summary>
    public SortedSet<long> KeptSteps { get; } = [];

    public IFileStore OpenHadoopFolder(string address)
    {
        _simulation.OtherFolders.TryAdd(address, new MemoryStore { Location = address });
        return new FaultyStore(_simulation, _server, Fault.FailCoordinatorStoreCall) { Store = _simulation.OtherFolders[address] };
    }

    public Task<bool> CheckAliveAsync(CancellationToken cancel) => Task.FromResult(!_isLost);

    public async Task<IReadOnlyList<TaskReport>> RunAsync(Step step, CancellationToken cancel)
    {
        _server.SometimesCrash();
        _server.ThrowIfCrashed();
        SometimesGetLost();
        _simulation.Log($"run step {step.Id}, '{step.Name}', with {step.Tasks.Count} tasks");
        RequireKept(step.Tasks.SelectMany(task => task.Reads).Select(read => read.Step));
        var isNewId = _cluster.TryDefine(step);
        _simulation.Require(isNewId, $"The step id {step.Id} is used twice.");
        KeptSteps.Add(step.Id);
        NoteWatermarkOnWindowEnd(step.Tasks[0]);
        SometimesSuspendOrDrain();
        _server.HasStarted = true;
        _simulation.BeforeStep(_server);
        _runningSteps++;
        try
        {
            await _server.WaitWhilePausedAsync(cancel);
            var reports = await FetchReportsAsync(step.Id, cancel);
            if (_simulation.TryInject(Fault.FailStep))
            {
                throw new FailureException(Failure.Types.Kind.Lost, $"A task failed too often {SimulationContext.InjectedMarker}.");
            }

            return reports;
        }
        catch (Exception e)
        {
            if (e is OperationCanceledException && !_server.HasCrashed)
            {
                _simulation.Occurred.Add(Situation.StepCancelled);
            }

            Release(step.Id);
            throw;
        }
        finally
        {
            _runningSteps--;
        }
    }

    public Task<IReadOnlyList<TaskReport>> RereadReportsAsync(long step, CancellationToken cancel)
    {
        _simulation.Log($"reread the reports of step {step}");
        _simulation.Occurred.Add(Situation.RoundRecovered);
        RequireKept([step]);
        return FetchReportsAsync(step, cancel);
    }

    public async Task CollectAsync(IReadOnlyList<BucketRead> buckets, Action<ReadOnlySpan<byte>> consume, CancellationToken cancel)
    {
        RequireKept(buckets.Select(read => read.Step));

        // The coordinator keeps a tally of its own. This one only notes that the situation has occurred.
        var tally = new ReadTally(buckets);
        using var scratch = new ByteBuffer();
        var blocks = await _cluster.ReadAsync(buckets, cancel);
        foreach (var block in blocks)
        {
            BlockFormat.Open(block, scratch, out var header);
            tally.Add(header);
            consume(block);
        }

        if (tally.ChangedSteps().Count > 0)
        {
            _simulation.Occurred.Add(Situation.ChangeFoundInSideInput);
        }
    }

    public async Task BroadcastAsync(string name, string localPath, CancellationToken cancel)
    {
        await _simulation.DelayAsync(MaxCallMillis, cancel);
        var isNewName = _cluster.Broadcasts.TryAdd(name, localPath);
        _simulation.Require(isNewName, "A broadcast's name is used twice.");
    }

    public void Release(long step)
    {
        _simulation.Log($"release step {step}");
        KeptSteps.Remove(step);
    }

    public async Task CommitAsync(Commit commit, CancellationToken cancel)
    {
        _server.ThrowIfCrashed();
        SometimesGetLost();
        if (KeptSteps.Count == 0)
        {
            _cluster.ForgetSteps();
        }

        _simulation.Log($"commit {commit.Attempts.Count} attempts, and {commit.DeadFiles.Count} dead files");
        foreach (var name in commit.DeadFiles)
        {
            _cluster.Broadcasts.Remove(name);
        }

        foreach (var executor in _cluster.Executors.ToList())
        {
            await _simulation.DelayAsync(MaxCallMillis, cancel);
            _server.SometimesCrash(CommitCrashWeight);
            if (_server.HasCrashed && commit.Attempts.Count > 0)
            {
                _simulation.Occurred.Add(Situation.CrashBeforeFinalization);
            }

            _server.ThrowIfCrashed();
            await executor.CommitAsync(commit, cancel);
        }
    }

    public void PublishMetrics(Func<IReadOnlyList<MonitoringInfo>> metrics)
    {
        // The simulation reads the metrics from the coordinator.
    }

    public ValueTask DisposeAsync()
    {
        _simulation.Require(_runningSteps == 0, "The job ended while one of its steps was running.");
        return _cluster.DisposeAsync();
    }

    private async Task<IReadOnlyList<TaskReport>> FetchReportsAsync(long step, CancellationToken cancel)
    {
        var outputs = await _cluster.FetchAsync(step, cancel);
        var reports = outputs.Select(output => output.Report.Clone()).ToArray();

        // An engine may return the reports in any order.
        _simulation.Random.Shuffle(reports);
        if (reports.Any(report => report.HandOffs.Count > 0))
        {
            _simulation.Occurred.Add(Situation.HandOffReported);
        }

        if (reports.Any(report => report.PushedBack.Count > 0))
        {
            _simulation.Occurred.Add(Situation.InputPushedBack);
        }

        return reports;
    }

    /// <exception cref="FailureException">The engine is lost.</exception>
    private void SometimesGetLost()
    {
        if (!_isLost && _simulation.TryInject(Fault.LoseEngine))
        {
            _isLost = true;
            _store.IsCutOff = true;
        }

        if (_isLost)
        {
            throw new FailureException(Failure.Types.Kind.Lost, $"The engine has gone {SimulationContext.InjectedMarker}.");
        }
    }

    private void RequireKept(IEnumerable<long> steps)
    {
        foreach (var step in steps)
        {
            _simulation.Require(KeptSteps.Contains(step), $"Step {step} is read after it was released.");
        }
    }

    private void SometimesSuspendOrDrain()
    {
        if (_simulation.TryInject(Fault.Suspend))
        {
            _server.Coordinator.Suspend();
        }

        if (_job.Spec.Plan.Unbounded && _simulation.TryInject(Fault.Drain))
        {
            _server.Coordinator.Drain();
        }
    }

    private void NoteWatermarkOnWindowEnd(TaskSpec task)
    {
        var isStateful = _job.Spec.Plan.Stages[task.Stage].Kind == Stage.Types.Kind.Stateful;
        if (isStateful && task.KeyGroups.Any(group => group.NextExpiry == task.Clocks.Watermark - 1))
        {
            _simulation.Occurred.Add(Situation.WatermarkOnWindowEnd);
        }
    }
}
