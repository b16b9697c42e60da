using JobServer.Model.Metrics;
using JobServer.Protocol;
using JobServer.Protocol.Monitoring;
using JobServer.Worker.Bundles;

namespace JobServer.Worker.Tasks;

/// <summary>
/// Gathers the results of an attempt's bundles into its report, and sends the coordinator events while the attempt runs.
/// </summary>
/// <remarks>
/// Any thread may add metrics or send progress. Residuals and hand-offs come from the open bundle's monitor or from the
/// task's thread, which waits for the monitor to stop before it adds its own.
/// </remarks>
internal sealed class AttemptReporter(TaskDefinition task, TaskReport report, DropCounters drops, Action<WorkerEvent> events)
{
    private readonly Lock _metricsLock = new();

    /// <summary>The metrics of the bundles that have ended.</summary>
    private readonly MetricSet _metrics = new();

    private readonly List<BundleFinalizer> _finalizers = [];

    /// <summary>The attempt's bundles that are to be finalized once it is committed.</summary>
    public IReadOnlyList<BundleFinalizer> Finalizers => _finalizers;

    /// <summary>The metrics of the bundles that have ended.</summary>
    public IReadOnlyList<MonitoringInfo> Metrics => AllMetrics([]);

    public IReadOnlyList<Residual> Residuals => report.Residuals;

    public void AddFinalizer(BundleFinalizer finalizer) => _finalizers.Add(finalizer);

    /// <summary>Adds work that the coordinator is to resume later.</summary>
    public void AddResiduals(IEnumerable<Residual> residuals) => report.Residuals.Add(residuals);

    public void AddMetrics(IEnumerable<MonitoringInfo> ofEndedBundle)
    {
        lock (_metricsLock)
        {
            _metrics.Add(ofEndedBundle);
        }
    }

    /// <summary>
    /// Gives work to other tasks. The event lets the coordinator start on it at once, but that work counts only if the
    /// report that lists the hand-off does.
    /// </summary>
    public void HandOff(IEnumerable<Residual> residuals)
    {
        var handOff = new HandOff { Id = Guid.NewGuid().ToString("N"), Residuals = { residuals } };
        report.HandOffs.Add(handOff);
        events(new WorkerEvent { HandOff = new HandOffNotice { Step = task.Spec.Step, HandOff = handOff } });
    }

    public void SendProgress(IEnumerable<MonitoringInfo> ofOpenBundle) =>
        Send(new TaskProgress { Metrics = { AllMetrics(ofOpenBundle) } });

    /// <summary>Completes the report of an attempt that ran to its end.</summary>
    public void Complete(TimeSpan duration)
    {
        report.Metrics.Add(AllMetrics([]));
        report.NeedsFinalization = _finalizers.Count > 0;
        report.Millis = (long)duration.TotalMilliseconds;
        Send(new TaskProgress { Ended = true });
    }

    /// <summary>Ends an attempt that threw. It will have no report, so its metrics go in the event.</summary>
    public void Abort(bool wasCancelled) =>
        Send(new TaskProgress { Metrics = { AllMetrics([]) }, Ended = true, Failed = !wasCancelled });

    private IReadOnlyList<MonitoringInfo> AllMetrics(IEnumerable<MonitoringInfo> ofOpenBundle)
    {
        var all = new MetricSet();
        lock (_metricsLock)
        {
            all.Add(_metrics.ToInfos());
        }

        all.Add(ofOpenBundle);
        all.Add(drops.ToMetrics(task.TransformId));
        return all.ToInfos();
    }

    private void Send(TaskProgress progress)
    {
        progress.Stage = task.Spec.Stage;
        progress.Step = task.Spec.Step;
        progress.Attempt = report.Attempt;
        events(new WorkerEvent { Progress = progress });
    }
}
