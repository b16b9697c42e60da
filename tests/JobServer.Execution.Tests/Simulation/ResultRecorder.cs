using System.Globalization;
using JobServer.Protocol.Monitoring;
using JobServer.Protocol.Pipelines;
using JobServer.Testing.Sdk;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>Something that a DoFn saw or produced, in one attempt.</summary>
/// <param name="Side">What a join read in its side input.</param>
internal sealed record Result(string Transform, long Key, TimeWindow Window, long[] Values, long[]? Side = null)
{
    public override string ToString() =>
        $"{Transform}: key {Key} in [{Window.Start}, {Window.End}) has [{string.Join(' ', Values)}]"
        + (Side is null ? "" : $" and sees [{string.Join(' ', Side)}]");
}

/// <summary>
/// The results of all attempts. Each result also adds one to a counter of its own, so the committed metrics of a job, or of a
/// checkpoint, say which results it counts, and how often.
/// </summary>
internal sealed class Journal(World world)
{
    private const string CounterPrefix = "result-";

    private readonly List<Result> _results = [];
    private readonly HashSet<int> _toFinalize = [];
    private readonly HashSet<int> _finalized = [];
    private readonly Dictionary<(string Transform, long Message), long> _stableValues = [];

    /// <param name="onFinalized">If given, the bundle asks to be finalized.</param>
    public void Record(Context context, Result result, Action? onFinalized = null)
    {
        var number = _results.Count;
        _results.Add(result);
        world.Log($"  result {number}, {result}");
        context.Count($"{CounterPrefix}{number}");
        if (onFinalized is not null)
        {
            _toFinalize.Add(number);
            context.OnCommit(() =>
            {
                OnFinalized(number);
                onFinalized();
            });
        }
    }

    /// <summary>
    /// For a DoFn that requires stable input. Its effects last whether or not its attempt counts, so all attempts must agree.
    /// </summary>
    public void RecordStable(string transform, long message, long value)
    {
        _stableValues.TryAdd((transform, message), value);
        var first = _stableValues[(transform, message)];
        world.Require(first == value, $"{transform} requires stable input, but saw message {message} as {first} and as {value}.");
    }

    public List<Result> Counted(IEnumerable<MonitoringInfo> committed) => [.. Numbers(committed).Select(number => _results[number])];

    /// <param name="mayBeMissed">Beam promises only a best effort, so a process that ends takes its finalizations with it.</param>
    public void CheckFinalizations(IEnumerable<MonitoringInfo> committed, bool mayBeMissed)
    {
        var counted = Numbers(committed).ToHashSet();
        foreach (var number in _finalized)
        {
            world.Require(counted.Contains(number), $"Result {number} was finalized, but does not count.");
        }

        if (!mayBeMissed)
        {
            foreach (var number in _toFinalize.Intersect(counted))
            {
                world.Require(_finalized.Contains(number), $"Result {number} counts, but was never finalized.");
            }
        }
    }

    private static IEnumerable<int> Numbers(IEnumerable<MonitoringInfo> metrics)
    {
        foreach (var metric in metrics)
        {
            var name = metric.Labels.GetValueOrDefault("NAME", "");
            if (name.StartsWith(CounterPrefix, StringComparison.Ordinal))
            {
                var number = int.Parse(name.AsSpan(CounterPrefix.Length), CultureInfo.InvariantCulture);
                for (var times = SubmittedJob.Numbers(metric)[0]; times > 0; times--)
                {
                    yield return number;
                }
            }
        }
    }

    private void OnFinalized(int number)
    {
        world.Log($"finalize result {number}");
        world.Require(_finalized.Add(number), $"Result {number} was finalized twice.");
        if (!world.Scenario.Settings.Checkpoints)
        {
            return;
        }

        var newest = world.Store.WholeManifests().FirstOrDefault();
        var isHeld = newest is not null
            && Numbers(newest.State.Metrics).Contains(number)
            && newest.Files.Keys.All(world.Store.Files.ContainsKey);
        world.Require(isHeld, $"Result {number} was finalized before a checkpoint held it. It is {_results[number]}");
    }
}
