using JobServer.Model;
using JobServer.Protocol;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>
/// Runs tasks and holds their output, as Spark does: output that is missing when it is wanted is computed again from its own inputs,
/// and nobody is told. If the scenario's engine is not distributed, attempts may fail, but output is never lost or replaced.
/// </summary>
internal sealed class Cluster : IAsyncDisposable
{
    private const int ExecutorCount = 2;

    private readonly World _world;
    private readonly Server _server;
    private readonly ExecutionRequest _job;
    private readonly Action<WorkerEvent> _events;
    private readonly Dictionary<long, (Step Step, AttemptOutput?[] Outputs)> _steps = [];
    private readonly Dictionary<(long Step, int Task), string> _lastBuckets = [];
    private bool _stopped;

    public Cluster(World world, Server server, ExecutionRequest job, Action<WorkerEvent> events)
    {
        _world = world;
        _server = server;
        _job = job;
        _events = events;
        Executors = [.. Enumerable.Range(0, IsDistributed ? ExecutorCount : 1).Select(_ => NewExecutor())];
    }

    public List<Executor> Executors { get; }

    /// <summary>The local path of each.</summary>
    public Dictionary<string, string> Broadcasts { get; } = [];

    private bool IsDistributed => _world.Scenario.Settings.Distributed;

    public bool TryDefine(Step step) => _steps.TryAdd(step.Id, (step, new AttemptOutput?[step.Tasks.Count]));

    /// <summary>The output of each of a step's tasks. Those that have none are run.</summary>
    public async Task<AttemptOutput[]> FetchAsync(long step, CancellationToken cancel)
    {
        if (IsDistributed)
        {
            await LoseSometimesAsync(_steps[step].Outputs);
        }

        return await Task.WhenAll(_steps[step].Step.Tasks.Select(task => OutputAsync(task, cancel)).ToList());
    }

    /// <summary>Fetches one bucket after another, so that one reader may see the output of different attempts.</summary>
    public async Task<List<byte[]>> ReadAsync(IEnumerable<BucketRead> reads, CancellationToken cancel)
    {
        var all = new List<byte[]>();
        foreach (var read in reads)
        {
            var outputs = await FetchAsync(read.Step, cancel);
            var blocks = outputs.SelectMany(output => output.Blocks[read.Bucket]).ToArray();
            _world.Dice.Shuffle(blocks);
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

    private Executor NewExecutor() => new(_world, _job, new FaultyStore(_world, _server, Fault.FailTaskStoreCall), Broadcasts);

    private async Task LoseSometimesAsync(AttemptOutput?[] outputs)
    {
        var task = _world.Dice.Next(outputs.Length);
        if (outputs[task] is not null && _world.Strikes(Fault.LoseOutput))
        {
            outputs[task] = null;
        }

        if (_world.Strikes(Fault.LoseExecutor))
        {
            var index = _world.Dice.Next(Executors.Count);
            await Executors[index].DisposeAsync();
            Executors[index] = NewExecutor();
        }
    }

    private async Task<AttemptOutput> OutputAsync(TaskSpec task, CancellationToken cancel)
    {
        var outputs = _steps[task.Step].Outputs;
        while (outputs[task.Index] is not { Executor.IsDead: false })
        {
            await _world.DelayAsync(_world.Strikes(Fault.DelayAttempt) ? 500 : 10, cancel);
            var input = await ReadAsync(task.Reads, cancel);
            if (IsDistributed && _world.Strikes(Fault.DuplicateAttempt))
            {
                _ = DuplicateAsync(task, input);
            }

            _server.CrashPoint();
            if (TryAttempt(task, input) is not { } output)
            {
                continue;
            }

            // Hand-offs are announced now, so their steps have started by the time that the attempt reports, or fails.
            Announce(output);
            await _world.DelayAsync(20, cancel);
            if (!_world.Strikes(Fault.FailAttempt))
            {
                Keep(task, output);
            }
        }

        return outputs[task.Index]!;
    }

    /// <summary>Nothing waits for it, and nothing cancels it, as with a speculative task that does not notice being killed.</summary>
    private async Task DuplicateAsync(TaskSpec task, List<byte[]> input)
    {
        await _world.DelayAsync(_world.Chance(70) ? 40 : 1000, CancellationToken.None);
        if (_stopped || _server.HasCrashed)
        {
            return;
        }

        try
        {
            var output = Attempt(task, input);
            Announce(output);
            Keep(task, output);
        }
        catch (FailureException)
        {
            // Its round may be long over, and the files that it needs gone.
            _world.Log($"the duplicate of task {task.Step}.{task.Index} failed");
        }
        catch (Exception e)
        {
            _world.Loop.Fail($"A duplicate attempt led to {e}");
        }
    }

    /// <returns>Null if a fault made it fail.</returns>
    private AttemptOutput? TryAttempt(TaskSpec task, List<byte[]> input)
    {
        try
        {
            return Attempt(task, input);
        }
        catch (FailureException e) when (e.Message.Contains(World.Injected, StringComparison.Ordinal))
        {
            _server.ThrowIfCrashed();
            return null;
        }
    }

    private AttemptOutput Attempt(TaskSpec task, List<byte[]> input)
    {
        var index = _world.Dice.Next(Executors.Count);
        _world.Log($"attempt task {task.Step}.{task.Index} on executor {index}, at watermark {task.Clocks.Watermark}");
        return Executors[index].Run(task, input);
    }

    private void Announce(AttemptOutput output)
    {
        if (_world.Strikes(Fault.LoseEvents))
        {
            return;
        }

        if (output.Events.Any(news => news.HandOff is not null))
        {
            _world.Seen.Add(Situation.HandOffAnnounced);
        }

        output.Events.ForEach(_events);
    }

    private void Keep(TaskSpec task, AttemptOutput output)
    {
        var buckets = string.Join(' ', output.Report.Buckets.Select(bucket => $"{bucket.Bucket}:{bucket.Elements}:{bucket.Checksum:x}"));
        var changed = output.Report.ChangedSteps.Count > 0 ? $"changed input from {output.Report.ChangedSteps}" : "";
        _world.Log($"task {task.Step}.{task.Index} gave {buckets}{changed}");
        if (_lastBuckets.TryGetValue((task.Step, task.Index), out var before) && before != buckets)
        {
            _world.Seen.Add(Situation.OutputChanged);
        }

        _lastBuckets[(task.Step, task.Index)] = buckets;
        _steps[task.Step].Outputs[task.Index] = output;
    }
}
