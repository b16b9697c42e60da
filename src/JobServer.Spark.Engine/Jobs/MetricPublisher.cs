using System.Text.RegularExpressions;
using JobServer.Model.Metrics;
using JobServer.Protocol.Monitoring;
using JobServer.Spark.Bridge;
using JobServer.Spark.Bridge.Connections;
using JobServer.Spark.Engine.Applications;

namespace JobServer.Spark.Engine.Jobs;

/// <summary>Shows a job's named metrics as gauges in Spark's sinks and as accumulators in its UI, without holding up the job.</summary>
internal sealed partial class MetricPublisher(SparkApplication application, JobLabels labels, string jobName, bool toSinks)
{
    private const int MaxGauges = 5_000;
    private const int MaxAccumulators = 1_000;

    // Accumulators cost a Spark job each time.
    private static readonly TimeSpan AccumulatorInterval = TimeSpan.FromMinutes(1);

    private readonly Lock gate = new();
    private Func<IReadOnlyList<MonitoringInfo>>? source;
    private List<(string Name, double Value)> published = [];
    private List<(string Name, double Value)>? unaccumulated;
    private long lastAccumulated = application.Time.GetTimestamp();
    private Task gauging = Task.CompletedTask;
    private Task accumulating = Task.CompletedTask;
    private bool ended;

    public void Offer(Func<IReadOnlyList<MonitoringInfo>> metrics) => Volatile.Write(ref source, metrics);

    public void Publish(bool last)
    {
        lock (gate)
        {
            if (ended)
            {
                return;
            }

            ended = last;
            if (Volatile.Read(ref source) is { } metrics && Name(metrics()) is var values && !values.SequenceEqual(published))
            {
                unaccumulated = published = values;
                if (toSinks)
                {
                    var gauges = values.Take(MaxGauges).Select(each => (NotForSinks().Replace($"{jobName}.{each.Name}", "_"), each.Value));
                    application.KeepFor(gauging = SetGaugesAsync(gauging, Add(new Fields(), [.. gauges])));
                }
            }

            if (unaccumulated is not null && (last || (accumulating.IsCompleted && application.Time.GetElapsedTime(lastAccumulated) >= AccumulatorInterval)))
            {
                var call = application.Driver.NewCall();
                var fields = Add(labels.For(call, "Beam metrics"), [.. unaccumulated.Take(MaxAccumulators)]);
                application.KeepFor(accumulating = application.Driver.CallAsync(DriverCommand.Accumulate, fields, call));
                (unaccumulated, lastAccumulated) = (null, application.Time.GetTimestamp());
            }
        }
    }

    private static List<(string Name, double Value)> Name(IReadOnlyList<MonitoringInfo> metrics) =>
    [
        .. from info in metrics
           where info.Labels.ContainsKey("NAME")
           let name = $"{info.Labels.GetValueOrDefault("PTRANSFORM")}.{info.Labels.GetValueOrDefault("NAMESPACE")}.{info.Labels["NAME"]}"
           from number in MetricValues.Numbers(info)
           select (number.Suffix.Length == 0 ? name : $"{name}.{number.Suffix}", number.Value),
    ];

    private static Fields Add(Fields fields, List<(string Name, double Value)> values) =>
        values.Aggregate(fields.Add([.. values.Select(each => each.Name)]), (all, each) => all.Add(BitConverter.DoubleToInt64Bits(each.Value)));

    // Sinks use a metric's name in file names and line protocols.
    [GeneratedRegex("[^A-Za-z0-9_.-]+")]
    private static partial Regex NotForSinks();

    // The driver runs commands side by side, and older values must not land last.
    private async Task SetGaugesAsync(Task earlier, Fields gauges)
    {
        await earlier.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        await application.Driver.CallAsync(DriverCommand.Gauges, gauges);
    }
}
