using JobServer.Protocol.Monitoring;

namespace JobServer.Model.Metrics;

/// <summary>A job's totals so far.</summary>
/// <param name="Attempted">Of every attempt that reported any, including those that failed or still run.</param>
/// <param name="Committed">Of the attempts whose output counts.</param>
public sealed record JobMetrics(IReadOnlyList<MonitoringInfo> Attempted, IReadOnlyList<MonitoringInfo> Committed);
