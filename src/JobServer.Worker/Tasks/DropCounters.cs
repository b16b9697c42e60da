using JobServer.Model.Metrics;
using JobServer.Protocol.Monitoring;

namespace JobServer.Worker.Tasks;

/// <summary>Counts what an attempt drops, for the job's metrics. The task's thread counts, and any thread may read.</summary>
internal sealed class DropCounters
{
    public const string TimersCounterName = "droppedTimers";

    // Beam's Java runners use these two names as well.
    private const string LateCounterName = "droppedDueToLateness";
    private const string ClosedWindowCounterName = "droppedDueToClosedWindow";

    /// <summary>Elements whose window, or the side input window that they would read, had expired.</summary>
    public long LateElements { get; set; }

    /// <summary>Elements whose window's trigger had finished.</summary>
    public long ClosedWindowElements { get; set; }

    /// <summary>Timers that were set too late to fire.</summary>
    public long Timers { get; set; }

    /// <summary>The counters that are not zero, as metrics of a transform.</summary>
    public IEnumerable<MonitoringInfo> ToMetrics(string transformId)
    {
        (string Name, long Count)[] counters =
        [
            (LateCounterName, LateElements),
            (ClosedWindowCounterName, ClosedWindowElements),
            (TimersCounterName, Timers),
        ];
        return counters
            .Where(counter => counter.Count > 0)
            .Select(counter => MetricSet.RunnerCounter(counter.Name, transformId, counter.Count));
    }
}
