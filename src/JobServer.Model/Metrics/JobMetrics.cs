using JobServer.Protocol.Monitoring;

namespace JobServer.Model.Metrics;

/// <summary>A job's metrics so far, in the two forms that Beam's Job API reports.</summary>
/// <param name="Attempted">The totals of every attempt at a task, including those that failed or are still running.</param>
/// <param name="Committed">The totals of only the attempts whose output was used.</param>
public sealed record JobMetrics(IReadOnlyList<MonitoringInfo> Attempted, IReadOnlyList<MonitoringInfo> Committed);
