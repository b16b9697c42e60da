using JobServer.Protocol;

namespace JobServer.Execution.Rounds;

/// <summary>
/// Divides the restrictions of an unbounded source among tasks, for one <see cref="StageRun"/>. There is one lane for each slot,
/// and the engine runs a lane's task where it last ran. A restriction stays in its lane, and so returns to the worker that has
/// its connection open.
/// </summary>
/// <remarks>
/// A restriction moves only if its lane has gone, or if the lanes have become very uneven, as they do when executors are added.
/// </remarks>
internal sealed class SourceLanes(int laneCount)
{
    private readonly SortedDictionary<int, TaskSpec> _tasksByLane = [];

    /// <summary>By lane: how many restrictions it has.</summary>
    private readonly int[] _loads = new int[laneCount];

    /// <param name="inputTasks">The tasks for new restrictions, which are at most as many as the lanes.</param>
    /// <param name="waiting">The residuals that are not due, which count towards the load of their lanes.</param>
    /// <param name="mayMove">False if the readers are to give what they have read, which they can do only where they are.</param>
    public List<TaskSpec> Assign(List<TaskSpec> inputTasks, IReadOnlyList<Residual> due, IReadOnlyList<Residual> waiting, bool mayMove)
    {
        var maxLoad = mayMove ? MaxLoad([.. due, .. waiting]) : int.MaxValue;
        foreach (var residual in waiting.Where(HasLane))
        {
            _loads[residual.Lane]++;
        }

        var homeless = new List<Residual>();
        foreach (var residual in due)
        {
            if (HasLane(residual) && _loads[residual.Lane] < maxLoad)
            {
                Add(residual, residual.Lane);
            }
            else
            {
                homeless.Add(residual);
            }
        }

        foreach (var residual in homeless)
        {
            Add(residual, LanesByLoad().First());
        }

        foreach (var (inputTask, lane) in inputTasks.Zip(LanesByLoad().ToList()))
        {
            TaskOf(lane).MergeFrom(inputTask);
        }

        return [.. _tasksByLane.Values];
    }

    private bool HasLane(Residual residual) => residual is { HasLane: true, Lane: >= 0, Reader.Length: > 0 } && residual.Lane < laneCount;

    /// <returns>The most restrictions that a lane keeps. There is no limit while the lanes are about even.</returns>
    private int MaxLoad(List<Residual> residuals)
    {
        var loads = new int[laneCount];
        foreach (var residual in residuals.Where(HasLane))
        {
            loads[residual.Lane]++;
        }

        var fairShare = (residuals.Count + laneCount - 1) / laneCount;
        var isUneven = loads.Max() - loads.Min() > Math.Max(1, fairShare / 2);
        return isUneven ? fairShare : int.MaxValue;
    }

    private IEnumerable<int> LanesByLoad() => Enumerable.Range(0, laneCount).OrderBy(lane => _loads[lane]);

    private void Add(Residual residual, int lane)
    {
        TaskOf(lane).Residuals.Add(residual);
        _loads[lane]++;
    }

    private TaskSpec TaskOf(int lane)
    {
        if (!_tasksByLane.TryGetValue(lane, out var task))
        {
            task = new TaskSpec { Lane = lane };
            _tasksByLane[lane] = task;
        }

        return task;
    }
}
