using JobServer.Model.WorkSharing;
using JobServer.Protocol;

namespace JobServer.Execution.Rounds;

/// <summary>
/// Divides the work of one step into tasks. The <see cref="TaskCountPolicy"/> says how many tasks there should be, and
/// this class says which work goes to which. The tasks that it returns hold only their own input.
/// </summary>
internal sealed class TaskSizing(Stage stage, TaskCountPolicy policy)
{
    private bool ReadsRestrictions => stage.Kind == Stage.Types.Kind.Splittable;

    /// <summary>Makes tasks for input that needs no key group. Input from earlier rounds and steps comes first.</summary>
    public List<TaskSpec> Unkeyed(
        IReadOnlyList<BucketInput> buckets, IReadOnlyList<Residual> residuals, IReadOnlyList<PushedBack> pushedBack)
    {
        var bucketPieces = BucketPieces(buckets);
        var bytes = buckets.Sum(bucket => bucket.Bytes) + pushedBack.Sum(part => part.Blocks.Length);
        var hasResiduals = residuals.Count > 0;

        // A residual or a pushed-back part weighs as much as one restriction, or else as an average bucket.
        var averageWeight = 1L;
        if (!ReadsRestrictions && bucketPieces.Count > 0)
        {
            averageWeight = Math.Max(1, bytes / bucketPieces.Count);
        }

        List<WorkPiece> pieces =
        [
            .. residuals.Select(residual => new WorkPiece(averageWeight) { Residuals = [residual] }),
            .. pushedBack.Select(part => new WorkPiece(averageWeight) { PushedBack = [part] }),
            .. bucketPieces,
        ];
        if (ReadsRestrictions)
        {
            return SplitByWeight(pieces, policy.ForRestrictions(stage.Splittable, bucketPieces.Count, bytes, hasResiduals));
        }

        var tasks = SplitByWeight(pieces, policy.ForElements(bytes, hasResiduals));

        // Residuals have been handed off once already, and are spread over every slot.
        if (!hasResiduals)
        {
            SetHandOffTime(tasks);
        }

        return tasks;
    }

    public List<TaskSpec> ForResiduals(IReadOnlyList<Residual> residuals) => Unkeyed(buckets: [], residuals, pushedBack: []);

    /// <summary>Makes tasks for key groups. Each key group goes to one task, with its input and all that it has pushed back.</summary>
    /// <param name="groups">The active key groups, in ascending order.</param>
    /// <param name="keyGroupCount">How many key groups the job has.</param>
    /// <param name="hasLastingState">The stage has state from an earlier round, or may leave some for a later one.</param>
    public List<TaskSpec> Keyed(
        IReadOnlyList<KeyGroup> groups,
        int keyGroupCount,
        IReadOnlyList<BucketInput> buckets,
        IReadOnlyList<PushedBack> pushedBack,
        bool hasLastingState)
    {
        var pieces = KeyGroupPieces(groups, buckets, pushedBack);
        var bytes = buckets.Sum(bucket => bucket.Bytes);
        if (hasLastingState)
        {
            return SplitByKeyGroupRange(pieces, policy.ForState(bytes), keyGroupCount);
        }

        if (stage.Kind == Stage.Types.Kind.Stateful)
        {
            return SplitByWeight(pieces, policy.ForState(bytes));
        }

        var tasks = SplitByWeight(pieces, policy.ForBytes(bytes));
        SetHandOffTime(tasks);
        return tasks;
    }

    private static List<WorkPiece> KeyGroupPieces(
        IReadOnlyList<KeyGroup> groups,
        IReadOnlyList<BucketInput> buckets,
        IReadOnlyList<PushedBack> pushedBack)
    {
        var bucketsByGroup = buckets.ToLookup(bucket => bucket.IndexInChannel);
        var pushedBackByGroup = pushedBack.ToLookup(part => part.KeyGroup);
        var pieces = new List<WorkPiece>();
        foreach (var group in groups)
        {
            // A key group without input still has something to do, so it must weigh more than nothing.
            var weight = 1 + bucketsByGroup[group.Id].Sum(bucket => bucket.Bytes);
            pieces.Add(new WorkPiece(weight)
            {
                KeyGroup = group,
                Reads = bucketsByGroup[group.Id].Select(bucket => bucket.Read),
                PushedBack = pushedBackByGroup[group.Id],
            });
        }

        return pieces;
    }

    /// <summary>
    /// Cuts the pieces, in order, into at most <paramref name="maxTasks"/> tasks of about equal weight. Think of the pieces
    /// as laid end to end on a line that is cut into equal shares. Each piece goes to the share that holds its midpoint.
    /// </summary>
    /// <example>The weights 6, 1, 1 and 2 have the midpoints 3, 6.5, 7.5 and 9. Two tasks get [6] and [1, 1, 2].</example>
    private static List<TaskSpec> SplitByWeight(List<WorkPiece> pieces, int maxTasks)
    {
        var totalWeight = Math.Max(1, pieces.Sum(piece => piece.Weight));
        var tasks = new SortedDictionary<int, TaskSpec>();
        var weightBefore = 0L;
        foreach (var piece in pieces)
        {
            var midpoint = weightBefore + (piece.Weight / 2.0);
            var share = (int)(midpoint / totalWeight * maxTasks);
            piece.AddTo(GetOrAddTask(tasks, share));
            weightBefore += piece.Weight;
        }

        return [.. tasks.Values];
    }

    /// <summary>
    /// Cuts all the job's key groups into equal ranges, and makes a task for each range that has work. This ignores weight,
    /// so that a key group goes to the same task, and the worker that has its state cached, round after round.
    /// </summary>
    private static List<TaskSpec> SplitByKeyGroupRange(List<WorkPiece> pieces, int ranges, int keyGroupCount)
    {
        var tasks = new SortedDictionary<int, TaskSpec>();
        foreach (var piece in pieces)
        {
            var range = (int)((long)piece.KeyGroup!.Id * ranges / keyGroupCount);
            var task = GetOrAddTask(tasks, range);
            task.Lane = range;
            piece.AddTo(task);
        }

        return [.. tasks.Values];
    }

    private static TaskSpec GetOrAddTask(SortedDictionary<int, TaskSpec> tasks, int number)
    {
        if (!tasks.TryGetValue(number, out var task))
        {
            task = new TaskSpec();
            tasks[number] = task;
        }

        return task;
    }

    /// <summary>
    /// Makes one piece of each of the channel's buckets, whichever steps wrote it. After a Reshuffle by key, that keeps all
    /// the elements of a key in one task.
    /// </summary>
    private List<WorkPiece> BucketPieces(IReadOnlyList<BucketInput> buckets)
    {
        var pieces = new List<WorkPiece>();
        foreach (var parts in buckets.GroupBy(bucket => bucket.IndexInChannel).OrderBy(parts => parts.Key))
        {
            // The size of an encoded restriction says nothing of the work in it, so restrictions are counted.
            var weight = ReadsRestrictions ? parts.Sum(part => part.Read.Elements) : parts.Sum(part => part.Bytes);
            pieces.Add(new WorkPiece(weight) { Reads = parts.Select(part => part.Read) });
        }

        return pieces;
    }

    private void SetHandOffTime(List<TaskSpec> tasks)
    {
        if (policy.HandOffAfterMillis(tasks.Count) is not { } millis)
        {
            return;
        }

        foreach (var task in tasks)
        {
            task.HandOffAfterMillis = millis;
        }
    }

    /// <summary>Input that must go to one task: a bucket, a residual, a pushed-back part, or a key group with its input.</summary>
    /// <param name="Weight">An estimate of its work, relative to the other pieces of the step.</param>
    private sealed record WorkPiece(long Weight)
    {
        public KeyGroup? KeyGroup { get; init; }

        public IEnumerable<BucketRead> Reads { get; init; } = [];

        public IEnumerable<Residual> Residuals { get; init; } = [];

        public IEnumerable<PushedBack> PushedBack { get; init; } = [];

        public void AddTo(TaskSpec task)
        {
            if (KeyGroup is not null)
            {
                task.KeyGroups.Add(KeyGroup);
            }

            task.Reads.Add(Reads);
            task.Residuals.Add(Residuals);
            task.PushedBack.Add(PushedBack);
        }
    }
}
