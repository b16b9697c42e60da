using JobServer.Model.Environments;
using JobServer.Model.WorkSharing;
using JobServer.Protocol;
using Kind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Execution.Tests.Worker;

public sealed class WorkSharingPolicyTests
{
    private const int TwoMegabytes = 2 << 20;

    /// <summary>A bundle that has worked for a second on a little input, all of which it has been given.</summary>
    private static readonly WorkObservation Working = new()
    {
        Elapsed = Millis(1000),
        WorkingSince = TimeSpan.Zero,
        InputBytes = 100,
        InputIsComplete = true,
        InputIsRetained = true,
    };

    [Theory]
    [InlineData(false, 499, false)]
    [InlineData(false, 500, true)]
    [InlineData(true, 999, false)]
    [InlineData(true, 1000, true)]
    public void A_bundle_is_worth_sharing_after_half_a_second_of_work_or_at_its_deadline(bool hasDeadline, int worked, bool expected)
    {
        var bundle = Working with { WorkingSince = Millis(5000), Elapsed = Millis(5000 + worked) };

        Assert.Equal(expected, Policy(Kind.Elements, hasDeadline).IsWorthSharing(bundle));
    }

    [Fact]
    public void A_harness_that_is_still_setting_up_is_not_worth_sharing() =>
        Assert.False(Policy(Kind.Elements).IsWorthSharing(Working with { WorkingSince = null }));

    [Fact]
    public void A_DoFn_that_awaits_finalization_is_not_worth_sharing()
    {
        var stage = new Stage { Kind = Kind.Splittable, Splittable = new() { Finalizes = true } };

        Assert.False(new WorkSharingPolicy(new JobSpec(), stage, new TaskSpec()).IsWorthSharing(Working));
    }

    [Theory]
    [InlineData(Sdk.Python, false, true, false)]
    [InlineData(Sdk.Python, false, false, true)]
    [InlineData(Sdk.Python, true, true, true)]
    [InlineData(Sdk.Go, false, true, true)]
    public void A_busy_interpreter_matters_only_if_the_work_would_stay_in_it(Sdk sdk, bool hasDeadline, bool busy, bool expected)
    {
        var policy = Policy(Kind.Elements, hasDeadline, sdk);

        Assert.Equal(expected, policy.IsWorthSharing(Working with { InterpreterIsBusy = busy }));
    }

    [Theory]
    [InlineData(false, false, null)]
    [InlineData(false, true, 0.5)]
    [InlineData(true, false, 0.0)]
    public void An_idle_slot_takes_half_the_work_and_a_deadline_takes_all(bool hasDeadline, bool hasIdleSlot, double? kept) =>
        Assert.Equal(kept, Policy(Kind.Elements, hasDeadline).Decide(Working, hasIdleSlot).FractionToKeep);

    [Theory]
    [InlineData(false, true, TwoMegabytes - 1, true)]
    [InlineData(true, false, TwoMegabytes - 1, true)]
    [InlineData(false, true, TwoMegabytes, false)]
    public void A_bundle_that_cannot_be_split_shortens_later_ones_if_it_is_slow(bool complete, bool retained, int bytes, bool expected)
    {
        var bundle = Working with { InputIsComplete = complete, InputIsRetained = retained, InputBytes = bytes };

        var decision = Policy(Kind.Elements).Decide(bundle, hasIdleSlot: true);

        Assert.Equal(expected ? SharingDecision.ShortenBundles : SharingDecision.Wait, decision);
    }

    [Theory]
    [InlineData(1, null, false)]
    [InlineData(1, 501, false)]
    [InlineData(1, 500, true)]
    [InlineData(2, null, true)]
    public void A_lone_restriction_is_split_only_half_a_second_after_its_first_claim(int restrictions, int? claimedAt, bool expected)
    {
        var bundle = Working with { Restrictions = restrictions, ClaimingSince = claimedAt is { } at ? Millis(at) : null };

        var decision = Policy(Kind.Splittable).Decide(bundle, hasIdleSlot: true);

        Assert.Equal(expected ? SharingDecision.HandOffHalf : SharingDecision.Wait, decision);
    }

    [Theory]
    [InlineData(Kind.Elements, false, long.MaxValue)]
    [InlineData(Kind.Elements, true, TwoMegabytes)]
    [InlineData(Kind.Splittable, false, TwoMegabytes)]
    [InlineData(Kind.Stateful, false, TwoMegabytes)]
    public void Bundles_are_long_unless_they_may_be_split_or_have_state(Kind kind, bool shortened, long expected) =>
        Assert.Equal(expected, Policy(kind).MaxBundleBytes(shortened));

    [Theory]
    [InlineData(Kind.Elements, TwoMegabytes, true)]
    [InlineData(Kind.Groups, TwoMegabytes + 1, false)]
    [InlineData(Kind.Splittable, TwoMegabytes + 1, true)]
    [InlineData(Kind.Stateful, 0, false)]
    public void Restrictions_are_always_retained_and_plain_input_while_it_is_short(Kind kind, int bytes, bool expected) =>
        Assert.Equal(expected, Policy(kind).RetainsInput(bytes));

    [Theory]
    [InlineData(Kind.Elements, 256, 1)]
    [InlineData(Kind.Elements, 257, 2)]
    [InlineData(Kind.Splittable, 1000, 1)]
    public void Many_plain_elements_share_a_residual_and_restrictions_never_do(Kind kind, int elements, int expected) =>
        Assert.Equal(expected, Policy(kind).ElementsPerResidual(elements));

    [Fact]
    public void Progress_is_requested_often_until_the_bundle_has_worked_for_a_second()
    {
        var policy = Policy(Kind.Elements);

        Assert.Equal(Millis(200), policy.ProgressInterval(Millis(9000), workingSince: null));
        Assert.Equal(Millis(200), policy.ProgressInterval(Millis(9000), workingSince: Millis(8001)));
        Assert.Equal(Millis(1000), policy.ProgressInterval(Millis(9000), workingSince: Millis(8000)));
    }

    [Fact]
    public void The_wait_doubles_after_each_refusal_up_to_ten_seconds_and_starts_again_after_a_split()
    {
        var schedule = new SplitSchedule(checkpoint: null);
        AssertSharingIsFirstDueAt(schedule, 500);
        foreach (var wait in new[] { 1000, 2000, 4000, 8000, 10_000, 10_000 })
        {
            schedule.AfterSharing(TimeSpan.Zero, gaveUpWork: false);
            AssertSharingIsFirstDueAt(schedule, wait);
        }

        schedule.AfterSharing(Millis(60_000), gaveUpWork: true);
        AssertSharingIsFirstDueAt(schedule, 60_500);
    }

    [Fact]
    public void Only_a_splittable_DoFn_is_checkpointed()
    {
        var task = new TaskSpec { CheckpointAfterMillis = 1000, CheckpointAfterElements = 100 };

        Assert.Equal(new CheckpointRule(Millis(1000), Elements: 100), CheckpointRule.For(new Stage { Kind = Kind.Splittable }, task));
        Assert.Null(CheckpointRule.For(new Stage { Kind = Kind.Elements }, task));
    }

    [Theory]
    [InlineData(999, 49, true, false)]
    [InlineData(1000, 0, true, true)]
    [InlineData(10, 50, true, true)]
    [InlineData(1000, 50, false, false)]
    public void A_source_checkpoints_at_either_limit_once_its_input_is_complete(int elapsed, int elements, bool complete, bool expected)
    {
        var schedule = new SplitSchedule(new CheckpointRule(Millis(1000), Elements: 50));
        var bundle = Working with { Elapsed = Millis(elapsed), SourceElements = elements, InputIsComplete = complete };

        Assert.Equal(expected, schedule.IsCheckpointDue(bundle));
        Assert.False(schedule.IsSharingDue(Millis(elapsed)));
    }

    [Fact]
    public void A_tick_falls_on_the_checkpoint_and_a_refused_one_is_tried_again_soon()
    {
        var schedule = new SplitSchedule(new CheckpointRule(Millis(1000), Elements: 0));
        Assert.Equal(Millis(100), schedule.NextTick(TimeSpan.Zero));
        Assert.Equal(Millis(30), schedule.NextTick(Millis(970)));
        Assert.Equal(Millis(10), schedule.NextTick(Millis(1000)));

        schedule.AfterCheckpoint(Millis(1000), gaveUpWork: false);
        Assert.Equal(Millis(20), schedule.NextTick(Millis(1000)));
    }

    private static TimeSpan Millis(long millis) => TimeSpan.FromMilliseconds(millis);

    /// <summary>The policy of a task whose harness comes from a worker pool, as LOOPBACK's does.</summary>
    private static WorkSharingPolicy Policy(Kind kind, bool hasDeadline = false, Sdk sdk = Sdk.Java)
    {
        var plan = new Plan { Sdks = { ["env"] = sdk }, Environments = { ["env"] = new() { Urn = EnvironmentUrns.External } } };
        var stage = new Stage { Kind = kind, BundleDescriptor = new() { EnvironmentId = "env" } };
        var task = hasDeadline ? new TaskSpec { HandOffAfterMillis = 1000 } : new TaskSpec();
        return new WorkSharingPolicy(new JobSpec { Plan = plan }, stage, task);
    }

    private static void AssertSharingIsFirstDueAt(SplitSchedule schedule, int millis)
    {
        Assert.False(schedule.IsSharingDue(Millis(millis - 1)));
        Assert.True(schedule.IsSharingDue(Millis(millis)));
    }
}
