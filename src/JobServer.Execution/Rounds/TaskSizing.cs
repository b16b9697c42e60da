using JobServer.Model.WorkSharing;
using JobServer.Protocol;
using Kind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Execution.Rounds;

/// <summary>Divides a stage's work into tasks, by how much there is and how many slots there are.</summary>
internal sealed class TaskSizing(Stage stage, TaskCountPolicy policy)
{
    /// <summary>Tasks for elements that need no key group.</summary>
    public List<TaskSpec> Plain(IReadOnlyList<BucketInput> buckets, IReadOnlyList<Residual> residuals, IReadOnlyList<PushedBack> parked)
    {
        var places = buckets.GroupBy(bucket => bucket.Place).OrderBy(place => place.Key).ToList();
        var bytes = buckets.Sum(bucket => bucket.Bytes) + parked.Sum(part => part.Blocks.Length);
        var restrictions = stage.Kind == Kind.Splittable;

        // Each residual or parked part counts as much as an average bucket. Older input goes first.
        var usual = restrictions || places.Count == 0 ? 1 : Math.Max(1, bytes / places.Count);
        List<(long, Action<TaskSpec>)> pieces =
        [
            .. residuals.Select(residual => Piece(usual, task => task.Residuals.Add(residual))),
            .. parked.Select(part => Piece(usual, task => task.PushedBack.Add(part))),
            .. places.Select(place => Piece(place.Sum(bucket => restrictions ? bucket.Read.Elements : bucket.Bytes), task => task.Reads.Add(place.Select(bucket => bucket.Read)))),
        ];

        var count = restrictions
            ? policy.ForRestrictions(stage.Splittable, places.Count, bytes, residuals.Count > 0)
            : policy.ForElements(bytes, residuals.Count > 0);
        return Deal(pieces, count, mayHandOff: !restrictions && residuals.Count == 0);
    }

    /// <summary>Tasks for key groups, which are in ascending order.</summary>
    /// <param name="steady">Groups have state, and so should go to the same task, and the same worker, round after round.</param>
    public List<TaskSpec> Keyed(IReadOnlyList<KeyGroup> groups, int groupCount, IReadOnlyList<BucketInput> buckets, IReadOnlyList<PushedBack> parked, bool steady)
    {
        var bucketsOf = buckets.ToLookup(bucket => bucket.Place);
        var parkedOf = parked.ToLookup(part => part.KeyGroup);
        var bytes = buckets.Sum(bucket => bucket.Bytes);
        if (steady)
        {
            var ranges = policy.ForState(bytes);
            return [.. groups.GroupBy(group => (long)group.Id * ranges / groupCount).Select(range => Task(range.Select(Filler)))];
        }

        var pieces = groups.Select(group => Piece(1 + bucketsOf[group.Id].Sum(bucket => bucket.Bytes), Filler(group))).ToList();
        return stage.Kind == Kind.Stateful ? Deal(pieces, policy.ForState(bytes), mayHandOff: false) : Deal(pieces, policy.ForBytes(bytes), mayHandOff: true);

        Action<TaskSpec> Filler(KeyGroup group) => task =>
        {
            task.KeyGroups.Add(group);
            task.Reads.Add(bucketsOf[group.Id].Select(bucket => bucket.Read));
            task.PushedBack.Add(parkedOf[group.Id]);
        };
    }

    private static (long Weight, Action<TaskSpec> Fill) Piece(long weight, Action<TaskSpec> fill) => (weight, fill);

    private static TaskSpec Task(IEnumerable<Action<TaskSpec>> fillers)
    {
        var task = new TaskSpec();
        foreach (var fill in fillers)
        {
            fill(task);
        }

        return task;
    }

    /// <summary>Cuts the pieces, in order, into at most this many tasks of about equal weight.</summary>
    private List<TaskSpec> Deal(List<(long Weight, Action<TaskSpec> Fill)> pieces, int count, bool mayHandOff)
    {
        var (total, before) = (Math.Max(1.0, pieces.Sum(piece => piece.Weight)), 0L);
        var tasks = pieces
            .Select(piece => (Share: (int)(((before += piece.Weight) - (piece.Weight / 2.0)) / total * count), piece.Fill))
            .GroupBy(piece => piece.Share, piece => piece.Fill)
            .Select(Task)
            .ToList();

        if (mayHandOff && policy.HandOffAfterMillis(tasks.Count) is { } millis)
        {
            foreach (var task in tasks)
            {
                task.HandOffAfterMillis = millis;
            }
        }

        return tasks;
    }
}
