using JobServer.Protocol;
using Kind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Model.WorkSharing;

/// <summary>
/// Decides whether a running task gives up part of its work, and how much. The worker observes a bundle, asks this class
/// and does as it is told. Nothing in this folder reads a clock or has any effect. Instances are immutable.
/// </summary>
/// <remarks>
/// The size of an input says little about the work in it: sixteen file names may take an hour each. So a stage is divided
/// by size before it runs, and divided again while it runs if that turns out to be too coarse.
/// <para>
/// 1. The coordinator chooses a number of tasks with <see cref="TaskCountPolicy"/>. Under 64 kB of input starts as one
///    task, and more starts on every slot. Restrictions start on every slot too, unless item 3 applies to them.
/// </para>
/// <para>
/// 2. While a bundle runs, the worker makes a <see cref="WorkObservation"/> at the times that <see cref="SplitSchedule"/>
///    gives. The bundle is worth sharing once it has worked for half a second, not counting the harness's setup.
///    A DoFn that waits for bundle finalization is never shared, since finalization happens only between rounds.
/// </para>
/// <para>
/// 3. Bundles in one Python process share its interpreter lock (<see cref="PythonProcesses"/>). On the embedded engine a
///    splittable DoFn therefore starts there as one task, and no bundle is shared while it keeps the interpreter busy
///    (<see cref="InterpreterLoad"/>).
/// </para>
/// <para>
/// 4. Someone must be free to take the work. The embedded engine lends the task an idle slot if it has one, and the bundle
///    then keeps half of what remains. A task on Spark cannot know that a slot is idle. There, if a step leaves slots
///    unused, the coordinator gives its tasks a deadline of one second, after which they give up all they have not started.
/// </para>
/// <para>
/// 5. The worker makes residuals from its own copy of the bundle's input, which it keeps only up to 2 MB. Bundles are
///    otherwise as long as possible, since combiners and file sinks gain from that. If one is too long to split, and takes
///    less than 2 MB a second while its work is wanted elsewhere, the task's bundles end at 2 MB from then on.
/// </para>
/// <para>
/// 6. A bundle's only restriction is not split until half a second after the DoFn's first claim. Before that a split could
///    take all of it. The next task would be split in the same way, and a DoFn that is slow to start would never get going.
///    The worker learns of a claim from the DoFn's output or its tracker's progress, so one that shows neither is not split.
/// </para>
/// <para>
/// 7. What the harness gives up is a hand-off. The coordinator runs it as a further step, on every slot. If the harness
///    declines, <see cref="SplitSchedule"/> doubles the wait before the next request, up to ten seconds.
/// </para>
/// <para>
/// A task that has a <see cref="CheckpointRule"/> reads an unbounded source, and shares nothing. It is split only to end
/// its turn, and its residuals wait for the next round. A stateful DoFn's bundles are never split.
/// </para>
/// </remarks>
public sealed class WorkSharingPolicy
{
    /// <summary>The most input of one bundle that the worker keeps a copy of. Restrictions are always kept.</summary>
    private const int MaxRetainedBytes = 2 << 20;

    /// <summary>An SDK keeps each key's state in memory until the bundle ends.</summary>
    private const int MaxStatefulBundleBytes = 2 << 20;

    /// <summary>A bundle that takes its input faster than this would gain less from sharing than short bundles cost.</summary>
    private const int MinFastBytesPerSecond = 2 << 20;

    /// <summary>The plain elements that one split gives up are packed into this many residuals at most.</summary>
    private const int MaxResidualsPerSplit = 256;

    /// <summary>Less work than this is not worth another task.</summary>
    internal static readonly TimeSpan MinWorkToShare = TimeSpan.FromMilliseconds(500);

    private static readonly TimeSpan SteadyProgressInterval = TimeSpan.FromSeconds(1);
    private static readonly TimeSpan EarlyProgressInterval = TimeSpan.FromMilliseconds(200);

    private readonly Kind _kind;
    private readonly bool _awaitsFinalization;
    private readonly bool _sharesInterpreter;

    /// <summary>Set only on a cluster. See <see cref="TaskCountPolicy.HandOffAfterMillis"/>.</summary>
    private readonly TimeSpan? _handOffDeadline;

    public WorkSharingPolicy(JobSpec job, Stage stage, TaskSpec task)
    {
        _kind = stage.Kind;
        _awaitsFinalization = stage.Splittable is { Finalizes: true };
        Checkpoint = CheckpointRule.For(stage, task);
        if (task.HasHandOffAfterMillis)
        {
            // The work would go to another worker's harness, so the load on this one does not matter.
            _handOffDeadline = TimeSpan.FromMilliseconds(task.HandOffAfterMillis);
        }
        else
        {
            _sharesInterpreter = PythonProcesses.IsSingleProcess(job, stage);
        }
    }

    /// <summary>Null unless the task reads an unbounded source that it must checkpoint.</summary>
    public CheckpointRule? Checkpoint { get; }

    private bool ReadsRestrictions => _kind == Kind.Splittable;

    /// <summary>Whether the worker keeps a copy of a bundle's input of this size, without which it cannot split it.</summary>
    public bool RetainsInput(long bytes) => _kind switch
    {
        Kind.Splittable => true,
        Kind.Elements or Kind.Groups => bytes <= MaxRetainedBytes,
        _ => false,
    };

    /// <summary>How much input a bundle may be given.</summary>
    /// <param name="shortened">Whether a decision in this task has been <see cref="SharingDecision.ShortenBundles"/>.</param>
    public long MaxBundleBytes(bool shortened)
    {
        if (_kind == Kind.Stateful)
        {
            return MaxStatefulBundleBytes;
        }

        return shortened || ReadsRestrictions ? MaxRetainedBytes : long.MaxValue;
    }

    /// <summary>How many of the elements that a split gave up go into each residual.</summary>
    public int ElementsPerResidual(int elements) => ReadsRestrictions ? 1 : ((elements - 1) / MaxResidualsPerSplit) + 1;

    /// <summary>How long to leave between progress requests. They are frequent at first, to see when the work begins.</summary>
    public TimeSpan ProgressInterval(TimeSpan elapsed, TimeSpan? workingSince)
    {
        if (Checkpoint is { LimitsElements: true })
        {
            return TimeSpan.Zero;
        }

        return HasLasted(workingSince, elapsed, SteadyProgressInterval) ? SteadyProgressInterval : EarlyProgressInterval;
    }

    /// <summary>
    /// Items 2 and 3 of the policy. Only if this is true does the worker try to borrow a slot, and call <see cref="Decide"/>.
    /// </summary>
    public bool IsWorthSharing(WorkObservation bundle)
    {
        if (_awaitsFinalization)
        {
            return false;
        }

        if (_sharesInterpreter && bundle.InterpreterIsBusy)
        {
            return false;
        }

        return HasLasted(bundle.WorkingSince, bundle.Elapsed, _handOffDeadline ?? MinWorkToShare);
    }

    /// <summary>Items 4 to 6 of the policy, for a bundle that is worth sharing.</summary>
    public SharingDecision Decide(WorkObservation bundle, bool hasIdleSlot)
    {
        if (!hasIdleSlot && _handOffDeadline is null)
        {
            return SharingDecision.Wait;
        }

        if (!bundle.InputIsComplete || !bundle.InputIsRetained)
        {
            var isSlow = bundle.InputBytes < MinFastBytesPerSecond * bundle.Elapsed.TotalSeconds;
            return isSlow ? SharingDecision.ShortenBundles : SharingDecision.Wait;
        }

        var mightLoseEverything = ReadsRestrictions
            && bundle.Restrictions <= 1
            && !HasLasted(bundle.ClaimingSince, bundle.Elapsed, MinWorkToShare);
        if (mightLoseEverything)
        {
            return SharingDecision.Wait;
        }

        return hasIdleSlot ? SharingDecision.HandOffHalf : SharingDecision.HandOffAll;
    }

    private static bool HasLasted(TimeSpan? since, TimeSpan now, TimeSpan duration) =>
        since is { } start && now - start >= duration;
}
