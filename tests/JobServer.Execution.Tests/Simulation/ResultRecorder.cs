using System.Globalization;
using JobServer.Protocol.Monitoring;
using JobServer.Testing.Sdk;

namespace JobServer.Execution.Tests.Simulation;

/// <summary>Something that a DoFn saw or produced, in one attempt.</summary>
/// <param name="Side">What a join read in its side input.</param>
internal sealed record DoFnResult(string Transform, long Key, TimeWindow Window, long[] Values, long[]? Side = null)
{
    public override string ToString()
    {
        var text = $"{Transform}: key {Key} in [{Window.Start}, {Window.End}) has [{string.Join(' ', Values)}]";
        return Side is null ? text : $"{text} and sees [{string.Join(' ', Side)}]";
    }
}

/// <summary>
/// Records the results of all attempts, whether or not they count, and checks their finalization. Each result also adds
/// one to a Beam counter of its own. The committed metrics of a job, or of a checkpoint, therefore say which results it
/// counts, and how often.
/// </summary>
internal sealed class ResultRecorder(SimulationContext simulation)
{
    private const string CounterPrefix = "result-";

    /// <summary>A result's number is its index here.</summary>
    private readonly List<DoFnResult> _results = [];
    private readonly HashSet<int> _askedForFinalization = [];
    private readonly HashSet<int> _finalized = [];
    private readonly Dictionary<(string Transform, long Message), long> _firstStableValues = [];

    /// <param name="onFinalized">If this is given, the bundle asks to be finalized, and this is called when it is.</param>
    public void Record(Context context, DoFnResult result, Action? onFinalized = null)
    {
        var number = _results.Count;
        _results.Add(result);
        simulation.Log($"  result {number}, {result}");
        context.Count($"{CounterPrefix}{number}");
        if (onFinalized is not null)
        {
            _askedForFinalization.Add(number);
            context.OnCommit(() =>
            {
                OnFinalized(number);
                onFinalized();
            });
        }
    }

    /// <summary>
    /// Records what a DoFn that requires stable input saw. Its effects last whether or not its attempt counts, so all
    /// attempts must see the same value.
    /// </summary>
    public void RecordStable(string transform, long message, long value)
    {
        _firstStableValues.TryAdd((transform, message), value);
        var first = _firstStableValues[(transform, message)];
        simulation.Require(
            first == value,
            $"{transform} requires stable input, but saw message {message} as {first} and as {value}.");
    }

    /// <summary>A job that starts from a savepoint repeats all that came after it, and may do so differently.</summary>
    public void ForgetSideEffects()
    {
        _finalized.Clear();
        _firstStableValues.Clear();
    }

    /// <summary>A result that the metrics count twice is listed twice.</summary>
    public List<DoFnResult> ResultsCountedIn(IEnumerable<MonitoringInfo> committed) =>
        [.. NumbersCountedIn(committed).Select(number => _results[number])];

    /// <summary>Checks that only results that count were finalized, and that all of those were.</summary>
    /// <param name="mayBeMissed">A process ended early. Its finalizations are lost, which Beam allows.</param>
    public void CheckFinalizations(IEnumerable<MonitoringInfo> committed, bool mayBeMissed)
    {
        var counted = NumbersCountedIn(committed).ToHashSet();
        foreach (var number in _finalized)
        {
            simulation.Require(counted.Contains(number), $"Result {number} was finalized, but does not count.");
        }

        if (!mayBeMissed)
        {
            foreach (var number in _askedForFinalization.Intersect(counted))
            {
                simulation.Require(_finalized.Contains(number), $"Result {number} counts, but was never finalized.");
            }
        }
    }

    private static List<int> NumbersCountedIn(IEnumerable<MonitoringInfo> metrics)
    {
        var numbers = new List<int>();
        foreach (var metric in metrics)
        {
            var name = metric.Labels.GetValueOrDefault("NAME", "");
            if (name.StartsWith(CounterPrefix, StringComparison.Ordinal))
            {
                var number = int.Parse(name.AsSpan(CounterPrefix.Length), CultureInfo.InvariantCulture);
                var times = (int)SubmittedJob.Numbers(metric)[0];
                numbers.AddRange(Enumerable.Repeat(number, times));
            }
        }

        return numbers;
    }

    private void OnFinalized(int number)
    {
        simulation.Log($"finalize result {number}");
        var isFirstTime = _finalized.Add(number);
        simulation.Require(isFirstTime, $"Result {number} was finalized twice.");
        if (!simulation.Scenario.Settings.Checkpoints)
        {
            return;
        }

        var newest = simulation.Store.WholeManifests().FirstOrDefault();
        var isHeld = newest is not null
            && NumbersCountedIn(newest.State.Metrics).Contains(number)
            && newest.Files.Keys.All(simulation.Store.Files.ContainsKey);
        simulation.Require(isHeld, $"Result {number} was finalized before a checkpoint held it. It is {_results[number]}");
    }
}
