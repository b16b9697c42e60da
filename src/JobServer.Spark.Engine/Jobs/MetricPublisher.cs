using System.Text.RegularExpressions;
using JobServer.Model.Metrics;
using JobServer.Protocol.Monitoring;
using JobServer.Spark.Bridge.Messages;
using JobServer.Spark.Engine.Applications;

namespace JobServer.Spark.Engine.Jobs;

/// <summary>
/// Shows a job's named metrics as gauges in Spark's metric sinks, and as accumulators in Spark's UI (SparkMetrics.java). The job
/// never waits for this. Any thread may call it.
/// </summary>
/// <param name="toSinks">The option <c>enable_spark_metric_sinks</c>.</param>
internal sealed partial class MetricPublisher(SparkApplication application, DriverNames names, string jobName, bool toSinks)
{
    private const int MaxGauges = 5_000;
    private const int MaxAccumulators = 1_000;

    // Each update of the accumulators costs a Spark job.
    private static readonly TimeSpan AccumulatorInterval = TimeSpan.FromMinutes(1);

    private volatile Func<IReadOnlyList<MonitoringInfo>>? _source;

    // This guards the fields below it.
    private readonly Lock _lock = new();
    private List<Sample> _samples = [];
    private bool _accumulatorsAreStale;
    private long _lastAccumulatorUpdate = application.Time.GetTimestamp();
    private Task _gaugeUpdate = Task.CompletedTask;
    private Task _accumulatorUpdate = Task.CompletedTask;
    private bool _ended;

    /// <summary>The source is not called until the next <see cref="Publish"/>, so this is cheap enough for every round.</summary>
    public void SetSource(Func<IReadOnlyList<MonitoringInfo>> source) => _source = source;

    /// <summary>Sends the metrics if they have changed.</summary>
    /// <param name="isFinal">The job has ended, so the accumulators are updated at once, and later calls do nothing.</param>
    public void Publish(bool isFinal)
    {
        lock (_lock)
        {
            if (_ended)
            {
                return;
            }

            _ended = isFinal;
            var samples = TakeSamples();
            if (!samples.SequenceEqual(_samples))
            {
                _samples = samples;
                _accumulatorsAreStale = true;
                if (toSinks)
                {
                    UpdateGauges();
                }
            }

            if (_accumulatorsAreStale && (isFinal || AccumulatorsAreDue()))
            {
                UpdateAccumulators();
            }
        }
    }

    private static NamedValues ToNamedValues(List<Sample> samples) =>
        new(samples.ConvertAll(sample => sample.Name), samples.ConvertAll(sample => sample.Value));

    // Sinks use a metric's name in file names and in line protocols.
    [GeneratedRegex("[^A-Za-z0-9_.-]+")]
    private static partial Regex UnsafeForSinks();

    private List<Sample> TakeSamples()
    {
        var samples = new List<Sample>();
        var source = _source;
        if (source is null)
        {
            return samples;
        }

        foreach (var info in source())
        {
            // Beam's own metrics, such as element counts, have no name, and are left out.
            if (!info.Labels.TryGetValue("NAME", out var name))
            {
                continue;
            }

            var fullName = $"{info.Labels.GetValueOrDefault("PTRANSFORM")}.{info.Labels.GetValueOrDefault("NAMESPACE")}.{name}";
            foreach (var number in MetricValues.Numbers(info))
            {
                samples.Add(new Sample(number.Suffix.Length == 0 ? fullName : $"{fullName}.{number.Suffix}", number.Value));
            }
        }

        return samples;
    }

    private void UpdateGauges()
    {
        var gauges = new List<Sample>();
        foreach (var sample in _samples.Take(MaxGauges))
        {
            gauges.Add(sample with { Name = UnsafeForSinks().Replace($"{jobName}.{sample.Name}", "_") });
        }

        _gaugeUpdate = SendAfterAsync(_gaugeUpdate, new GaugesCommand(ToNamedValues(gauges)));
        application.TrackBackgroundWork(_gaugeUpdate, "update the gauges of a job's metrics");
    }

    /// <summary>The driver runs commands side by side, so without this, older values could be set last.</summary>
    private async Task SendAfterAsync(Task previous, GaugesCommand command)
    {
        await previous.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        await application.Driver.CallAsync(command);
    }

    private bool AccumulatorsAreDue() =>
        _accumulatorUpdate.IsCompleted && application.Time.GetElapsedTime(_lastAccumulatorUpdate) >= AccumulatorInterval;

    private void UpdateAccumulators()
    {
        var call = application.Driver.NewCall();
        var totals = ToNamedValues([.. _samples.Take(MaxAccumulators)]);
        _accumulatorUpdate = application.Driver.CallAsync(new AccumulateCommand(names.LabelsFor(call, "Beam metrics"), totals), call);
        application.TrackBackgroundWork(_accumulatorUpdate, "show a job's metrics as accumulators");
        _accumulatorsAreStale = false;
        _lastAccumulatorUpdate = application.Time.GetTimestamp();
    }

    private readonly record struct Sample(string Name, double Value);
}
