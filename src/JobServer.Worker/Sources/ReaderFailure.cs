using System.Runtime.ExceptionServices;
using JobServer.Protocol.Monitoring;

namespace JobServer.Worker.Sources;

/// <summary>Why a reader's bundle failed.</summary>
/// <param name="Metrics">What the harness sent with an error of the user's code.</param>
internal sealed record ReaderFailure(ExceptionDispatchInfo Cause, IReadOnlyList<MonitoringInfo> Metrics);
