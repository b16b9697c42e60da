using JobServer.Harness;
using JobServer.Model.Coders;
using JobServer.Model.Metrics;
using JobServer.Protocol;
using JobServer.Protocol.Monitoring;
using JobServer.Protocol.Pipelines;
using JobServer.Shuffle;

namespace JobServer.Worker.Tasks;

/// <summary>One attempt at one task: what its parts share, and what they have to report.</summary>
internal sealed class Attempt : IDisposable
{
    public const string DroppedTimersCounter = "droppedTimers";

    private readonly Dictionary<string, IHarness> _harnesses = [];
    private readonly MetricSet _metrics = new();
    private long _late;
    private long _afterTrigger;
    private long _droppedTimers;

    public Attempt(TaskRunner worker, TaskSpec spec, ITaskHost host, CancellationToken cancel)
    {
        (Worker, Spec, Host, Cancel) = (worker, spec, host, cancel);
        Stage = Plan.Stages[spec.Stage];
        Coder = new ElementCoder(Stage.InputShape);
        Report = new TaskReport { Index = spec.Index, Attempt = Guid.NewGuid().ToString("N") };
        Started = Time.GetTimestamp();
        Input = new TaskInput(this);
        Memory = worker.Runtime.TaskStarted();
        Output = new TaskOutput(this);
    }

    public TaskRunner Worker { get; }

    public TaskSpec Spec { get; }

    public ITaskHost Host { get; }

    public CancellationToken Cancel { get; }

    public Stage Stage { get; }

    /// <summary>Of the elements that go to the harness.</summary>
    public ElementCoder Coder { get; }

    public TaskReport Report { get; }

    public long Started { get; }

    public TaskInput Input { get; }

    public TaskOutput Output { get; }

    public List<Func<CancellationToken, Task>> Finalizers { get; } = [];

    public Plan Plan => Worker.Job.Plan;

    public Clocks Clocks => Spec.Clocks;

    public TimeProvider Time => Worker.Runtime.Time;

    public ScratchSpace Scratch => Worker.Scratch;

    public long Memory { get; }

    /// <summary>The stage follows a keyed Reshuffle, so a key's elements must reach the harness in one bundle.</summary>
    public bool KeepsKeysTogether =>
        Stage.Kind == Stage.Types.Kind.Elements && Plan.Channels[Stage.InputChannel].Kind == Channel.Types.Kind.Keyed;

    /// <summary>The user's name for the transform that the stage starts with.</summary>
    public string TransformName => Plan.Origins.GetValueOrDefault(TransformId)?.UniqueName ?? Stage.Name;

    private string TransformId => Stage.Stateful?.TransformId ?? Stage.TransformIds.FirstOrDefault("");

    /// <summary>The task's harness for an environment, leased when first needed.</summary>
    public IHarness Harness(string environmentId)
    {
        if (!_harnesses.TryGetValue(environmentId, out var harness))
        {
            _harnesses[environmentId] = harness = Worker.Lease(environmentId, Cancel);
        }

        return harness;
    }

    public void DropLate(long elements) => _late += elements;

    public void DropAfterTrigger(long elements) => _afterTrigger += elements;

    public void DropTimers(long timers) => _droppedTimers += timers;

    /// <summary>Gives a warning, unless this worker has given one on the same subject for this stage.</summary>
    public void WarnOnce(string subject, string text) => Worker.WarnOnce($"{Stage.Id}/{subject}", text);

    public void AddMetrics(IEnumerable<MonitoringInfo> infos)
    {
        lock (_metrics)
        {
            _metrics.Add(infos);
        }
    }

    /// <summary>The attempt's metrics so far, with those of a bundle that is still running.</summary>
    public IReadOnlyList<MonitoringInfo> Metrics(IEnumerable<MonitoringInfo> running)
    {
        var all = new MetricSet();
        lock (_metrics)
        {
            all.Add(_metrics.ToInfos());
        }

        all.Add(running);
        (string Name, long Count)[] dropped =
        [
            ("droppedDueToLateness", _late),
            ("droppedDueToClosedWindow", _afterTrigger),
            (DroppedTimersCounter, _droppedTimers),
        ];
        all.Add(dropped.Where(counter => counter.Count > 0).Select(counter => MetricSet.RunnerCounter(counter.Name, TransformId, counter.Count)));
        return all.ToInfos();
    }

    public void Tell(TaskProgress progress)
    {
        (progress.Stage, progress.Step, progress.Attempt) = (Spec.Stage, Spec.Step, Report.Attempt);
        Worker.Events(new WorkerEvent { Progress = progress });
    }

    public void Dispose()
    {
        Worker.Runtime.TaskEnded();
        Input.Dispose();
        Output.Dispose();
        foreach (var harness in _harnesses.Values)
        {
            harness.Dispose();
        }
    }
}
