using JobServer.Harness;
using JobServer.Model.WorkSharing;
using JobServer.Protocol;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Bundles;

/// <summary>
/// Splits one bundle, to checkpoint an unbounded source or to share work with other tasks. It only observes and acts:
/// <see cref="WorkSharingPolicy"/> makes every decision. The bundle's <see cref="ProgressMonitor"/> calls it.
/// </summary>
/// <remarks>
/// See ProcessBundleSplitRequest in
/// https://github.com/apache/beam/blob/master/model/fn-execution/src/main/proto/org/apache/beam/model/fn_execution/v1/beam_fn_api.proto.
/// </remarks>
internal sealed class WorkSplitter(
    IRemoteBundle bundle,
    RetainedInput input,
    ProgressPoller progress,
    WorkSharingPolicy policy,
    ITaskHost host,
    AttemptReporter reporter)
{
    private readonly SplitSchedule _schedule = new(policy.Checkpoint);

    /// <summary>Whether the bundle is split to checkpoint it. Otherwise it is split to share its work.</summary>
    public bool Checkpoints => policy.Checkpoint is not null;

    /// <summary>Whether the policy wanted to share this bundle, and found it too long to split. Any thread may read it.</summary>
    public bool NeedsShorterBundles { get; private set; }

    public TimeSpan NextTick(TimeSpan elapsed) => _schedule.NextTick(elapsed);

    public async Task CheckpointIfDueAsync(TimeSpan elapsed)
    {
        if (!_schedule.IsCheckpointDue(Observe(elapsed)))
        {
            return;
        }

        var residuals = await SplitAsync(CheckpointRule.FractionToKeep);
        reporter.AddResiduals(residuals);
        _schedule.AfterCheckpoint(elapsed, gaveUpWork: residuals.Count > 0);
    }

    public async Task ShareIfDueAsync(TimeSpan elapsed)
    {
        if (!_schedule.IsSharingDue(elapsed))
        {
            return;
        }

        var observation = Observe(elapsed);
        if (!policy.IsWorthSharing(observation))
        {
            return;
        }

        // The slot is held until the hand-off is announced, so that no other task splits for the same one meanwhile.
        using var idleSlot = host.TryBorrowSlot();
        var decision = policy.Decide(observation, hasIdleSlot: idleSlot is not null);
        NeedsShorterBundles |= decision.ShortensBundles;
        if (decision.FractionToKeep is not { } fraction)
        {
            return;
        }

        var residuals = await SplitAsync(fraction);
        _schedule.AfterSharing(elapsed, gaveUpWork: residuals.Count > 0);
        if (residuals.Count > 0)
        {
            reporter.HandOff(residuals);
        }
    }

    private WorkObservation Observe(TimeSpan elapsed)
    {
        // This is read first, because the rest of the input's state is settled only once it is true.
        var isComplete = input.IsComplete;
        return new WorkObservation
        {
            Elapsed = elapsed,
            WorkingSince = progress.WorkingSince,
            ClaimingSince = progress.ClaimingSince,
            InterpreterIsBusy = progress.IsInterpreterBusy(elapsed),
            SourceElements = progress.SourceElements,
            InputBytes = input.Bytes,
            InputIsComplete = isComplete,
            InputIsRetained = input.IsRetained,
            Restrictions = isComplete && input.HoldsRestrictions ? input.CountElements() : 0,
        };
    }

    /// <returns>The work that the harness gave up, which is none if it declined.</returns>
    private async Task<List<Residual>> SplitAsync(double fractionToKeep)
    {
        var elements = input.CountElements();
        var allowedPoints = input.AllowedSplitPoints();

        // To a harness, an empty list would allow every point.
        if (elements == 0 || allowedPoints is { Count: 0 })
        {
            return [];
        }

        var split = await bundle.TrySplitAsync(fractionToKeep, elements, allowedPoints);
        return split is null ? [] : input.TakeResiduals(split);
    }
}
