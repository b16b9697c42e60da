using JobServer.Harness;
using JobServer.Model.Logging;
using JobServer.Model.Metrics;
using JobServer.Model.WorkSharing;
using JobServer.Protocol;
using JobServer.Protocol.Monitoring;
using JobServer.Protocol.Pipelines;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Bundles;

/// <summary>Asks a running bundle for its metrics, passes them on, and speaks up when it has stopped getting anywhere.</summary>
internal sealed class BundleProgress(Attempt attempt, IRemoteBundle bundle)
{
    private const string ReadIndexUrn = "beam:metric:data_channel:read_index:v1";
    private const string TimeUrnPrefix = "beam:metric:pardo_execution_time:";

    private static readonly TimeSpan Interval = TimeSpan.FromSeconds(1);

    private readonly Lock _lock = new();
    private readonly InterpreterLoad _load = new();
    private Task _asking = Task.CompletedTask;
    private IReadOnlyList<MonitoringInfo> _latest = [];
    private IReadOnlyList<MonitoringInfo> _atLastAdvance = [];
    private TimeSpan _asked;
    private TimeSpan _told;
    private TimeSpan _advanced;
    private double _position;
    private int _warnings;
    private bool _stopped;

    /// <summary>How many elements the stage's splittable DoFn has produced, which the SDK may still be buffering.</summary>
    public long SourceElements => SourceMetrics.Elements(attempt.Stage, _latest);

    /// <summary>When the bundle was first seen to have elements. Until then its harness was setting up, which more tasks would not speed.</summary>
    public TimeSpan? WorkingSince { get; private set; }

    /// <summary>When the stage's splittable DoFn was first seen to have done some of its work.</summary>
    public TimeSpan? ClaimingSince { get; private set; }

    /// <summary>Whether a second bundle in the same Python interpreter would only slow this one.</summary>
    public bool KeepsInterpreterBusy(TimeSpan elapsed) => _load.IsBusy(Counts().Sum(Number), elapsed);

    /// <summary>Never waits, so that a harness that does not answer is noticed too.</summary>
    public void Poll(TimeSpan elapsed, long bytesWritten, bool eagerly)
    {
        if (_asking.IsCompleted && (eagerly || elapsed - _asked >= (elapsed - WorkingSince >= Interval ? Interval : Interval / 5)))
        {
            _asked = elapsed;
            _asking = AskAsync(elapsed);
        }

        var counted = Counts().Sum(Number);

        // Python counts an element only when it is done with it, but gives the index of the one it is at.
        WorkingSince ??= counted > 0 || _latest.Any(info => info.Urn == ReadIndexUrn && Number(info) >= 0) ? elapsed : null;
        if (ClaimingSince is null && attempt.Stage.Splittable is not null && SourceMetrics.ShowWorkDone(attempt.Stage, _latest))
        {
            ClaimingSince = elapsed;
        }

        var position = bytesWritten + attempt.Output.Bytes + counted;
        var patience = TimeSpan.FromMilliseconds(attempt.Worker.Job.StallWarningMillis);
        if (position != _position)
        {
            (_position, _advanced, _atLastAdvance, _warnings) = (position, elapsed, _latest, 0);
        }
        else if (patience > TimeSpan.Zero && elapsed - _advanced >= patience * (1L << _warnings))
        {
            _warnings++;
            attempt.Worker.Log.Warn(
                $"Task {attempt.Spec.Index} of stage '{attempt.Stage.Name}' on {System.Environment.MachineName} has made no progress for " +
                $"{(elapsed - _advanced).TotalSeconds:0} s. {Whereabouts(elapsed)}");
        }
    }

    /// <summary>After this nothing more is passed on, since it would count the bundle twice.</summary>
    public void Stop()
    {
        lock (_lock)
        {
            _stopped = true;
        }
    }

    private static double Number(MonitoringInfo info) => MetricValues.Numbers(info).Sum(number => number.Value);

    private static Dictionary<string, double> MillisByTransform(IEnumerable<MonitoringInfo> infos) => infos
        .Where(info => info.Urn.StartsWith(TimeUrnPrefix, StringComparison.Ordinal))
        .GroupBy(info => info.Labels.GetValueOrDefault(MetricSet.TransformLabel, ""))
        .ToDictionary(group => group.Key, group => group.Sum(Number));

    private IEnumerable<MonitoringInfo> Counts() => _latest.Where(info => info.Urn == MetricSet.ElementCountUrn);

    private async Task AskAsync(TimeSpan elapsed)
    {
        var asked = attempt.Time.GetTimestamp();
        _latest = await bundle.ProgressAsync() ?? _latest;
        _load.Answered(attempt.Time.GetElapsedTime(asked));
        lock (_lock)
        {
            if (!_stopped && elapsed - _told >= Interval)
            {
                _told = elapsed;
                attempt.Tell(new TaskProgress { Metrics = { attempt.Metrics(_latest) } });
            }
        }
    }

    private string Whereabouts(TimeSpan elapsed)
    {
        if (!_asking.IsCompleted && elapsed - _asked > 5 * Interval)
        {
            return "Its SDK harness has stopped answering.";
        }

        var before = MillisByTransform(_atLastAdvance);
        var busiest = MillisByTransform(_latest)
            .Select(entry => (Origin: attempt.Plan.Origins.GetValueOrDefault(entry.Key), Millis: entry.Value - before.GetValueOrDefault(entry.Key)))
            .Where(entry => entry.Origin is not null && entry.Millis > 0)
            .OrderByDescending(entry => entry.Millis)
            .Select(entry => entry.Origin)
            .FirstOrDefault();
        return busiest is null ? "It is waiting for the SDK harness to finish a bundle." : $"The SDK harness is spending its time in '{busiest.UniqueName}'.";
    }
}
