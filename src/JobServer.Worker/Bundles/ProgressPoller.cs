using JobServer.Harness;
using JobServer.Model.Metrics;
using JobServer.Model.WorkSharing;
using JobServer.Protocol;
using JobServer.Protocol.Monitoring;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Bundles;

/// <summary>
/// Asks a running bundle for its metrics, passes them on to the coordinator, and notes what they show. Times are measured from
/// the bundle's start. The bundle's <see cref="ProgressMonitor"/> calls it, and responses arrive on other threads.
/// </summary>
internal sealed class ProgressPoller(
    IRemoteBundle bundle,
    Stage stage,
    WorkSharingPolicy policy,
    AttemptReporter reporter,
    TimeProvider time)
{
    private const string ReadIndexUrn = "beam:metric:data_channel:read_index:v1";

    private static readonly TimeSpan ReportInterval = TimeSpan.FromSeconds(1);

    private readonly InterpreterLoad _load = new();

    /// <summary>Held while progress is reported, so that none is once <see cref="StopReporting"/> has returned.</summary>
    private readonly Lock _reportLock = new();

    private Task _request = Task.CompletedTask;
    private TimeSpan _requestedAt;
    private TimeSpan _reportedAt;
    private bool _reportingStopped;

    /// <summary>The metrics in the latest response.</summary>
    public IReadOnlyList<MonitoringInfo> Metrics { get; private set; } = [];

    /// <summary>The sum of the element counts of all the bundle's collections, as of the last poll.</summary>
    public double ElementCount { get; private set; }

    /// <inheritdoc cref="WorkObservation.WorkingSince"/>
    public TimeSpan? WorkingSince { get; private set; }

    /// <inheritdoc cref="WorkObservation.ClaimingSince"/>
    public TimeSpan? ClaimingSince { get; private set; }

    /// <inheritdoc cref="WorkObservation.SourceElements"/>
    public long SourceElements => stage.Splittable is null ? 0 : SourceMetrics.CountElements(stage, Metrics);

    /// <summary>The value of a counter.</summary>
    public static double ValueOf(MonitoringInfo info) => MetricValues.Numbers(info).Sum(number => number.Value);

    public bool IsInterpreterBusy(TimeSpan elapsed) => _load.IsBusy(ElementCount, elapsed);

    /// <summary>How long the latest request has gone unanswered, which is zero if it has been answered.</summary>
    public TimeSpan UnansweredFor(TimeSpan elapsed) => _request.IsCompleted ? TimeSpan.Zero : elapsed - _requestedAt;

    /// <summary>Sends a request if one is due. It never waits, so that a harness that does not answer is noticed too.</summary>
    public void Poll(TimeSpan elapsed)
    {
        if (_request.IsCompleted && elapsed - _requestedAt >= policy.ProgressInterval(elapsed, WorkingSince))
        {
            _requestedAt = elapsed;
            _request = RequestAsync(elapsed);
        }

        var metrics = Metrics;
        ElementCount = metrics.Where(info => info.Urn == MetricSet.ElementCountUrn).Sum(ValueOf);
        if (WorkingSince is null && (ElementCount > 0 || IsAtAnElement(metrics)))
        {
            WorkingSince = elapsed;
        }

        if (ClaimingSince is null && stage.Splittable is not null && SourceMetrics.HasDoneWork(stage, metrics))
        {
            ClaimingSince = elapsed;
        }
    }

    /// <summary>Call before the bundle's final metrics are added to the attempt's. A later report would count it twice.</summary>
    public void StopReporting()
    {
        lock (_reportLock)
        {
            _reportingStopped = true;
        }
    }

    /// <summary>Python counts an element only when it is done with it, but gives the index of the one that it is at.</summary>
    private static bool IsAtAnElement(IReadOnlyList<MonitoringInfo> metrics) =>
        metrics.Any(info => info.Urn == ReadIndexUrn && ValueOf(info) >= 0);

    private async Task RequestAsync(TimeSpan elapsed)
    {
        var sent = time.GetTimestamp();
        var response = await bundle.ProgressAsync();
        if (response is not null)
        {
            Metrics = response;
        }

        _load.RecordAnswer(time.GetElapsedTime(sent));
        lock (_reportLock)
        {
            if (!_reportingStopped && elapsed - _reportedAt >= ReportInterval)
            {
                _reportedAt = elapsed;
                reporter.SendProgress(Metrics);
            }
        }
    }
}
