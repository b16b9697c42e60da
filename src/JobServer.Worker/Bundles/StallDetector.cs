using JobServer.Model.Logging;
using JobServer.Model.Metrics;
using JobServer.Protocol;
using JobServer.Protocol.Monitoring;
using JobServer.Worker.Tasks;
using Microsoft.Extensions.Logging;

namespace JobServer.Worker.Bundles;

/// <summary>
/// Warns when a bundle has taken no input, made no output and counted no element for a long time. The wait doubles after each
/// warning. The bundle's <see cref="ProgressMonitor"/> calls it.
/// </summary>
internal sealed class StallDetector(TaskDefinition task, ProgressPoller progress, TaskOutput output, ILogger log)
{
    private const string ExecutionTimeUrnPrefix = "beam:metric:pardo_execution_time:";

    private static readonly TimeSpan MaxAnswerDelay = TimeSpan.FromSeconds(5);

    /// <summary>Zero turns the warnings off.</summary>
    private readonly TimeSpan _firstWarningAfter = TimeSpan.FromMilliseconds(task.Job.StallWarningMillis);

    /// <summary>A sum of bytes and elements. Only whether it changes matters.</summary>
    private double _position;

    private TimeSpan _advancedAt;
    private IReadOnlyList<MonitoringInfo> _metricsAtAdvance = [];
    private int _warnings;

    public void Check(TimeSpan elapsed, long inputBytes)
    {
        var position = inputBytes + output.Bytes + progress.ElementCount;
        if (position != _position)
        {
            _position = position;
            _advancedAt = elapsed;
            _metricsAtAdvance = progress.Metrics;
            _warnings = 0;
            return;
        }

        var stalledFor = elapsed - _advancedAt;
        if (_firstWarningAfter > TimeSpan.Zero && stalledFor >= _firstWarningAfter * (1L << _warnings))
        {
            _warnings++;
            log.Warn(
                $"Task {task.Spec.Index} of stage '{task.Stage.Name}' on {Environment.MachineName} has made no progress for " +
                $"{stalledFor.TotalSeconds:0} s. {DescribeHarness(elapsed)}");
        }
    }

    private static Dictionary<string, double> MillisByTransform(IEnumerable<MonitoringInfo> metrics) => metrics
        .Where(info => info.Urn.StartsWith(ExecutionTimeUrnPrefix, StringComparison.Ordinal))
        .GroupBy(info => info.Labels.GetValueOrDefault(MetricSet.TransformLabel, ""))
        .ToDictionary(transform => transform.Key, transform => transform.Sum(ProgressPoller.ValueOf));

    private string DescribeHarness(TimeSpan elapsed)
    {
        if (progress.UnansweredFor(elapsed) > MaxAnswerDelay)
        {
            return "Its SDK harness has stopped answering.";
        }

        if (FindBusiestTransform() is { } busiest)
        {
            return $"The SDK harness is spending its time in '{busiest.UniqueName}'.";
        }

        return "It is waiting for the SDK harness to finish a bundle.";
    }

    /// <summary>The user's transform whose execution time has grown most during the stall, if any has grown.</summary>
    private TransformOrigin? FindBusiestTransform()
    {
        var before = MillisByTransform(_metricsAtAdvance);
        TransformOrigin? busiest = null;
        var maxGrowth = 0.0;
        foreach (var (transformId, millis) in MillisByTransform(progress.Metrics))
        {
            var growth = millis - before.GetValueOrDefault(transformId);
            if (growth > maxGrowth && task.Plan.Origins.TryGetValue(transformId, out var origin))
            {
                busiest = origin;
                maxGrowth = growth;
            }
        }

        return busiest;
    }
}
