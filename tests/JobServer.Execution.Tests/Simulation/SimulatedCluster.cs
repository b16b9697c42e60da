using JobServer.Model;
using JobServer.Protocol;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>
/// Runs tasks and holds their output for a <see cref="SimulatedEngineJob"/>, as Spark does. Output that is missing when it is
/// wanted is computed again from its own inputs, and the coordinator is not notified. If the scenario's engine is not
/// distributed, attempts may fail, but output is never lost or replaced.
/// </summary>
internal sealed class SimulatedCluster : IAsyncDisposable
{
    private const int DistributedExecutorCount = 2;

    /// <summary>The engine gives up on a task whose DoFn has thrown this often. Other failed attempts are not counted.</summary>
    private const int MaxAttempts = 4;
    private const int MaxStartMillis = 10;
    private const int MaxDelayedStartMillis = 500;
    private const int MaxReportMillis = 20;

    /// <summary>Most duplicates run while their step does. The others may run several rounds later.</summary>
    private const int PromptDuplicatePercent = 70;
    private const int MaxPromptDuplicateMillis = 40;
    private const int MaxLateDuplicateMillis = 1000;

    private readonly SimulationContext _simulation;
    private readonly SimulatedServer _server;
    private readonly ExecutionRequest _job;
    private readonly Action<WorkerEvent> _events;
    private readonly Dictionary<long, DefinedStep> _steps = [];

    /// <summary>A summary of each task's latest output, to notice when another attempt gives something else.</summary>
    private readonly Dictionary<(long Step, int Task), string> _lastBuckets = [];

    /// <summary>The index of the executor that last ran each lane of a source.</summary>
    private readonly Dictionary<(int Stage, int Lane), int> _lanes = [];
    private long _lastForgottenStep;
    private bool _stopped;

    public SimulatedCluster(SimulationContext simulation, SimulatedServer server, ExecutionRequest job, Action<WorkerEvent> events)
    {
        _simulation = simulation;
        _server = server;
        _job = job;
        _events = events;
        var executorCount = IsDistributed ? DistributedExecutorCount : 1;
        Executors = [.. Enumerable.Range(0, executorCount).Select(_ => NewExecutor())];
    }

    public List<SimulatedExecutor> Executors { get; }

    /// <summary>By name: the local path of each broadcast.</summary>
    public Dictionary<string, string> Broadcasts { get; } = [];

    private bool IsDistributed => _simulation.Scenario.Settings.Distributed;

    /// <returns>False if the step's id has been used before.</returns>
    public bool TryDefine(Step step) =>
        step.Id > _lastForgottenStep && _steps.TryAdd(step.Id, new DefinedStep(step.Tasks, new AttemptOutput?[step.Tasks.Count]));

    /// <summary>Call it only when no step is kept. Until then, a released step may be needed to compute another's output again.</summary>
    public void ForgetSteps()
    {
        _lastForgottenStep = _steps.Keys.Append(_lastForgottenStep).Max();
        _steps.Clear();
        _lastBuckets.Clear();
    }

    /// <summary>Gets the output of each of a step's tasks. A task that has none is run first.</summary>
    public async Task<AttemptOutput[]> FetchAsync(long step, CancellationToken cancel)
    {
        if (IsDistributed)
        {
            await SometimesLoseOutputAsync(_steps[step].Outputs);
        }

        var outputs = new List<Task<AttemptOutput>>();
        foreach (var task in _steps[step].Tasks)
        {
            outputs.Add(GetOrComputeOutputAsync(task, cancel));
        }

        return await Task.WhenAll(outputs);
    }

    /// <summary>Fetches one bucket after another, so that one reader may see the output of different attempts.</summary>
    public async Task<List<byte[]>> ReadAsync(IEnumerable<BucketRead> reads, CancellationToken cancel)
    {
        var all = new List<byte[]>();
        foreach (var read in reads)
        {
            var outputs = await FetchAsync(read.Step, cancel);
            var blocks = outputs.SelectMany(output => output.Blocks[read.Bucket]).ToArray();
            _simulation.Random.Shuffle(blocks);
            all.AddRange(blocks);
        }

        return all;
    }

    public async ValueTask DisposeAsync()
    {
        _stopped = true;
        foreach (var executor in Executors)
        {
            await executor.DisposeAsync();
        }
    }

    private SimulatedExecutor NewExecutor() =>
        new(_simulation, _job, new FaultyStore(_simulation, _server, Fault.FailTaskStoreCall), Broadcasts);

    private async Task SometimesLoseOutputAsync(AttemptOutput?[] outputs)
    {
        var task = _simulation.Random.Next(outputs.Length);
        if (outputs[task] is not null && _simulation.TryInject(Fault.LoseOutput))
        {
            outputs[task] = null;
        }

        if (_simulation.TryInject(Fault.LoseExecutor))
        {
            var index = _simulation.Random.Next(Executors.Count);
            await Executors[index].DisposeAsync();
            Executors[index] = NewExecutor();
        }
    }

    private async Task<AttemptOutput> GetOrComputeOutputAsync(TaskSpec task, CancellationToken cancel)
    {
        var outputs = _steps[task.Step].Outputs;
        var exceptions = 0;
        while (outputs[task.Index] is not { Executor.IsDead: false })
        {
            var failure = await RunAttemptAsync(task, cancel);
            if (failure?.Failure.Kind != Failure.Types.Kind.UserCode || !_simulation.Scenario.SurvivesFailedRound)
            {
                continue;
            }

            exceptions++;
            if (exceptions == MaxAttempts)
            {
                _simulation.Occurred.Add(Situation.AttemptsUsedUp);
                throw failure;
            }
        }

        return outputs[task.Index]!;
    }

    /// <summary>Runs one attempt, and keeps its output unless a fault fails it.</summary>
    /// <returns>What the worker threw, if an injected fault made it throw.</returns>
    private async Task<FailureException?> RunAttemptAsync(TaskSpec task, CancellationToken cancel)
    {
        var isDelayed = _simulation.TryInject(Fault.DelayAttempt);
        await _simulation.DelayAsync(isDelayed ? MaxDelayedStartMillis : MaxStartMillis, cancel);
        var input = await ReadAsync(task.Reads, cancel);
        if (IsDistributed && _simulation.TryInject(Fault.DuplicateAttempt))
        {
            _ = RunDuplicateAsync(task, input);
        }

        _server.SometimesCrash();
        _server.ThrowIfCrashed();
        AttemptOutput output;
        try
        {
            output = RunOnExecutor(task, input);
        }
        catch (FailureException e) when (SimulationContext.WasInjected(e))
        {
            _server.ThrowIfCrashed();
            return e;
        }

        // The events go first, so that the steps of the attempt's hand-offs have started by the time it reports or fails.
        DeliverEvents(output);
        await _simulation.DelayAsync(MaxReportMillis, cancel);
        if (!_simulation.TryInject(Fault.FailAttempt))
        {
            Keep(task, output);
        }

        return null;
    }

    /// <summary>Runs a second attempt that nothing waits for or cancels, like a speculative task that is slow to be killed.</summary>
    private async Task RunDuplicateAsync(TaskSpec task, List<byte[]> input)
    {
        var isPrompt = _simulation.Chance(PromptDuplicatePercent);
        await _simulation.DelayAsync(isPrompt ? MaxPromptDuplicateMillis : MaxLateDuplicateMillis, CancellationToken.None);
        if (_stopped || _server.HasCrashed)
        {
            return;
        }

        try
        {
            var output = RunOnExecutor(task, input);
            DeliverEvents(output);
            Keep(task, output);
        }
        catch (FailureException)
        {
            // Its round may be long over, and the files that it needs gone.
            _simulation.Log($"the duplicate of task {task.Step}.{task.Index} failed");
        }
        catch (Exception e)
        {
            _simulation.Loop.Fail($"A duplicate attempt led to {e}");
        }
    }

    private int ChooseExecutor(TaskSpec task)
    {
        if (!task.HasLane || !IsDistributed)
        {
            return _simulation.Random.Next(Executors.Count);
        }

        var index = _lanes.GetValueOrDefault((task.Stage, task.Lane), task.Lane);
        if (_simulation.TryInject(Fault.MoveSourceTask))
        {
            index++;
        }

        index %= Executors.Count;
        _lanes[(task.Stage, task.Lane)] = index;
        return index;
    }

    private AttemptOutput RunOnExecutor(TaskSpec task, List<byte[]> input)
    {
        var index = ChooseExecutor(task);
        _simulation.Log($"attempt task {task.Step}.{task.Index} on executor {index}, at watermark {task.Clocks.Watermark}");
        return Executors[index].Run(task, input);
    }

    private void DeliverEvents(AttemptOutput output)
    {
        if (_simulation.TryInject(Fault.LoseEvents))
        {
            return;
        }

        if (output.Events.Any(workerEvent => workerEvent.HandOff is not null))
        {
            _simulation.Occurred.Add(Situation.HandOffAnnounced);
        }

        foreach (var workerEvent in output.Events)
        {
            _events(workerEvent);
        }
    }

    private void Keep(TaskSpec task, AttemptOutput output)
    {
        if (!_steps.TryGetValue(task.Step, out var step))
        {
            return;
        }

        var buckets = string.Join(' ', output.Report.Buckets.Select(bucket => $"{bucket.Bucket}:{bucket.Elements}:{bucket.Checksum:x}"));
        var changed = output.Report.ChangedSteps.Count > 0 ? $"changed input from {output.Report.ChangedSteps}" : "";
        _simulation.Log($"task {task.Step}.{task.Index} gave {buckets}{changed}");
        if (_lastBuckets.TryGetValue((task.Step, task.Index), out var before) && before != buckets)
        {
            _simulation.Occurred.Add(Situation.OutputChanged);
        }

        _lastBuckets[(task.Step, task.Index)] = buckets;
        step.Outputs[task.Index] = output;
    }

    /// <param name="Outputs">By task: the output of the attempt that currently counts, or null if it has none.</param>
    private sealed record DefinedStep(IReadOnlyList<TaskSpec> Tasks, AttemptOutput?[] Outputs);
}
