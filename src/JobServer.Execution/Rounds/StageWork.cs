using JobServer.Model.Plans;
using JobServer.Protocol;

namespace JobServer.Execution.Rounds;

/// <summary>
/// Sorts what a stage carries over from earlier rounds into what it works on in this round and what goes on waiting.
/// Each residual and each pushed-back part ends up in exactly one list. <see cref="StageRun"/> makes tasks from the result.
/// </summary>
/// <remarks>
/// <code>
/// 1. A residual is due if its time had come when the round began, or if the job is draining or stopping its reader.
/// 2. A key group is active if it has new input, if its pushed-back elements may be ready, or if a timer, a trigger
///    or the expiry of a window is due in it.
/// 3. Pushed-back elements without a key group are taken if they may be ready. Those of a key group are taken exactly
///    when the group is active, ready or not: they keep its timers from firing, so its task must know of them.
///    A task reads only those that are ready, and lists the others in its report again.
/// </code>
/// Nothing here reads the clock, so a stage that runs twice in a round, on the same input, selects the same work.
/// </remarks>
internal sealed class StageWork
{
    private readonly Plan _plan;
    private readonly RoundStart _round;
    private readonly IReadOnlyList<View> _views;

    /// <param name="views">The stage's side inputs, with this round's input in them.</param>
    /// <param name="clocks">The stage's clocks in this round.</param>
    public StageWork(Plan plan, RoundStart round, Stage stage, ChannelInput input, IReadOnlyList<View> views, Clocks clocks)
    {
        _plan = plan;
        _round = round;
        _views = views;
        IsKeyed = stage.Kind is Stage.Types.Kind.Groups or Stage.Types.Kind.Stateful;

        var before = round.State.Stages[stage.Id];
        SortResiduals(before);
        var activeIds = IsKeyed ? FindActiveKeyGroups(stage, before, input, clocks) : [];
        var toCompact = StateFileCompaction.SelectKeyGroups(before, round.State.KeyGroupCount, hasInput: input.Buckets.Count > 0);
        activeIds.UnionWith(toCompact.Select(group => group.Id));
        SortPushedBack(before, activeIds);

        var storedGroups = toCompact.UnionBy(before.KeyGroups, group => group.Id).ToDictionary(group => group.Id);
        ActiveKeyGroups = [.. activeIds.Order().Select(id => storedGroups.GetValueOrDefault(id) ?? DueTimes.EmptyKeyGroup(id))];
    }

    /// <summary>Whether the stage's input is divided among tasks by key group.</summary>
    public bool IsKeyed { get; }

    public List<Residual> DueResiduals { get; } = [];

    public List<Residual> WaitingResiduals { get; } = [];

    /// <summary>In ascending order.</summary>
    public List<KeyGroup> ActiveKeyGroups { get; }

    /// <summary>All that the active key groups have pushed back.</summary>
    public List<PushedBack> KeyedPushedBack { get; } = [];

    /// <summary>The pushed-back elements that belong to no key group, and may be ready.</summary>
    public List<PushedBack> UnkeyedPushedBack { get; } = [];

    public List<PushedBack> WaitingPushedBack { get; } = [];

    private static bool HasKeyGroup(PushedBack pushedBack) => pushedBack.KeyGroup >= 0;

    private void SortResiduals(StageState before)
    {
        foreach (var residual in before.Residuals)
        {
            var hasReaderToStop = _round.StopsSources && residual.Reader.Length > 0;
            if (_round.State.Draining || hasReaderToStop || residual.ResumeAt <= _round.StartedAt)
            {
                DueResiduals.Add(residual);
            }
            else
            {
                WaitingResiduals.Add(residual);
            }
        }
    }

    private HashSet<int> FindActiveKeyGroups(Stage stage, StageState before, ChannelInput input, Clocks clocks)
    {
        var withInput = input.Buckets.Select(bucket => bucket.IndexInChannel);
        var withReadyElements = before.PushedBack.Where(HasKeyGroup).Where(MayBeReady).Select(part => part.KeyGroup);
        var withSomethingDue = before.KeyGroups.Where(group => DueTimes.IsDue(group, stage, clocks)).Select(group => group.Id);
        return [.. withInput, .. withReadyElements, .. withSomethingDue];
    }

    private void SortPushedBack(StageState before, HashSet<int> activeKeyGroups)
    {
        foreach (var part in before.PushedBack)
        {
            if (HasKeyGroup(part) && activeKeyGroups.Contains(part.KeyGroup))
            {
                KeyedPushedBack.Add(part);
            }
            else if (!HasKeyGroup(part) && MayBeReady(part))
            {
                UnkeyedPushedBack.Add(part);
            }
            else
            {
                WaitingPushedBack.Add(part);
            }
        }
    }

    /// <summary>
    /// Whether a task should look at these elements again. Only the task can tell which are ready, and it leaves the
    /// others where they are.
    /// </summary>
    private bool MayBeReady(PushedBack pushedBack)
    {
        // A part from a checkpoint of an earlier release has no index, and gets one when a task pushes its elements back again.
        if (pushedBack.WaitsOnlyToBeStable() || pushedBack.Index is null)
        {
            return true;
        }

        foreach (var view in _views)
        {
            if (!pushedBack.Waits.TryGetValue(view.Channel, out var waitsUntil))
            {
                continue;
            }

            var isFreed = view.HasFreedUntil && waitsUntil <= view.FreedUntil;
            if (view.Watermark > waitsUntil || isFreed || MayHaveNewEarlyPane(view))
            {
                return true;
            }
        }

        return false;
    }

    private bool MayHaveNewEarlyPane(View view)
    {
        var changedInThisRound = view.CacheToken != _round.State.Views[view.Channel].CacheToken;
        return changedInThisRound && PlanWindowing.FiresEarly(_plan.Channels[view.Channel]);
    }
}
