using JobServer.Execution;
using JobServer.Protocol;
using JobServer.Protocol.Bridge;

namespace JobServer.Spark.Engine.Jobs;

/// <summary>
/// Remembers where one job's tasks ran, so that Spark runs their successors on the same executors. Those have a keyed task's
/// state files, and a source task's open connections. Calls may overlap.
/// </summary>
/// <remarks>
/// When an executor dies, its tasks move to the survivors, and would stay there although it is replaced. So now and then, the
/// tasks beyond an executor's share are given no preference, and Spark puts them wherever a slot is free.
/// </remarks>
internal sealed class TaskLocations(TimeProvider time)
{
    public const string Any = "";

    private static readonly TimeSpan RebalanceInterval = TimeSpan.FromSeconds(30);

    private readonly Lock _lock = new();
    private readonly Dictionary<TaskKey, Placement> _placements = [];

    /// <summary>By stage: the timestamp at which its tasks were last allowed to move.</summary>
    private readonly Dictionary<int, long> _rebalancedAt = [];

    /// <param name="registeredCores">The cores of the executors that the application has at the moment.</param>
    /// <returns>The preferred location of each of the step's tasks.</returns>
    public List<string> Choose(Step step, int registeredCores)
    {
        lock (_lock)
        {
            var rebalances = TryStartRebalance(step.Tasks[0].Stage);
            var tasksByLocation = new Dictionary<string, int>();
            var locations = new List<string>();
            foreach (var task in step.Tasks)
            {
                if (KeyOf(task) is not { } key || !_placements.TryGetValue(key, out var placement))
                {
                    locations.Add(Any);
                    continue;
                }

                var tasksThere = tasksByLocation.GetValueOrDefault(placement.Location) + 1;
                tasksByLocation[placement.Location] = tasksThere;
                var share = Math.Ceiling((double)step.Tasks.Count * placement.Cores / Math.Max(1, registeredCores));
                locations.Add(rebalances && tasksThere > share ? Any : placement.Location);
            }

            return locations;
        }
    }

    public void Remember(Step step, IEnumerable<PlacedReport> reports)
    {
        lock (_lock)
        {
            foreach (var placed in reports)
            {
                if (KeyOf(step.Tasks[placed.Report.Index]) is { } key)
                {
                    _placements[key] = new Placement(placed.Location, Math.Max(1, placed.Cores));
                }
            }
        }
    }

    /// <returns>Null for a task that may as well run anywhere.</returns>
    private static TaskKey? KeyOf(TaskSpec task) => task.HasLane ? new TaskKey(task.Stage, task.Lane) : null;

    private bool TryStartRebalance(int stage)
    {
        _rebalancedAt.TryAdd(stage, time.GetTimestamp());
        if (time.GetElapsedTime(_rebalancedAt[stage]) < RebalanceInterval)
        {
            return false;
        }

        _rebalancedAt[stage] = time.GetTimestamp();
        return true;
    }

    private readonly record struct TaskKey(int Stage, int Lane);

    /// <param name="Cores">How many cores the executor has.</param>
    private sealed record Placement(string Location, int Cores);
}
