using JobServer.Model.Sources;

namespace JobServer.Execution.Tests.Sources;

/// <summary>When a source's bundle is polled and checkpointed, with a batch interval of one second.</summary>
public sealed class SourceTurnTests
{
    private static readonly SourceLimits Limits = new(Millis(1000), Elements: 0, MaxBundleTime: null);
    private static readonly TimeSpan MaxSilence = Millis(10_000);

    [Fact]
    public void A_busy_bundle_is_polled_once_and_checkpointed_after_the_interval()
    {
        var (polls, checkpointAt) = Follow(new SourceTurn(Limits, MaxSilence), firstOutputAt: 0);

        Assert.Equal([250], polls);
        Assert.Equal(1000, checkpointAt);
    }

    [Fact]
    public void The_turn_starts_when_the_first_output_is_seen()
    {
        var (polls, checkpointAt) = Follow(new SourceTurn(Limits, MaxSilence), firstOutputAt: 1500);

        Assert.Equal([250, 500, 1000, 2000], polls);
        Assert.Equal(3000, checkpointAt);
    }

    [Fact]
    public void A_bundle_that_stays_silent_is_polled_once_in_each_interval_and_checkpointed_in_the_end()
    {
        var (polls, checkpointAt) = Follow(new SourceTurn(Limits, MaxSilence), firstOutputAt: int.MaxValue);

        Assert.Equal(11, polls.Count);
        Assert.Equal(10_000, checkpointAt);
    }

    [Fact]
    public void The_cap_on_a_bundles_time_shortens_the_turn()
    {
        var turn = new SourceTurn(Limits with { MaxBundleTime = Millis(200) }, MaxSilence);

        Assert.Equal(200, Follow(turn, firstOutputAt: 0).CheckpointAt);
    }

    [Fact]
    public void A_limit_on_elements_ends_the_turn()
    {
        var turn = new SourceTurn(Limits with { Elements = 50 }, MaxSilence);

        turn.OnProgress(Millis(10), hasDoneWork: true, elements: 49);
        Assert.False(turn.IsCheckpointDue(Millis(10)));

        turn.OnProgress(Millis(20), hasDoneWork: true, elements: 50);
        Assert.True(turn.IsCheckpointDue(Millis(20)));
    }

    [Fact]
    public void A_round_ends_a_turn_only_if_a_slow_starter_has_had_half_of_it()
    {
        var turn = new SourceTurn(Limits, MaxSilence);
        turn.OnProgress(Millis(1000), hasDoneWork: false, elements: 0);
        Assert.False(turn.TryEndForRound(Millis(1500)));

        turn.OnProgress(Millis(2000), hasDoneWork: true, elements: 1);
        Assert.False(turn.TryEndForRound(Millis(2499)));
        Assert.True(turn.TryEndForRound(Millis(2500)));
        Assert.True(turn.IsCheckpointDue(Millis(2500)));
    }

    [Fact]
    public void A_harness_that_declines_is_asked_again_less_and_less_often()
    {
        var turn = new SourceTurn(Limits, MaxSilence);
        var delays = new List<double>();
        var now = Millis(1000);
        for (var i = 0; i < 8; i++)
        {
            turn.AfterCheckpoint(now, gaveUpWork: false);
            delays.Add((turn.NextDue - now).TotalMilliseconds);
            now = turn.NextDue;
        }

        Assert.Equal([20, 40, 80, 160, 320, 640, 1000, 1000], delays);
    }

    private static TimeSpan Millis(int millis) => TimeSpan.FromMilliseconds(millis);

    private static (List<double> Polls, double CheckpointAt) Follow(SourceTurn turn, int firstOutputAt)
    {
        var polls = new List<double>();
        while (!turn.IsCheckpointDue(turn.NextDue))
        {
            var now = turn.NextDue;
            polls.Add(now.TotalMilliseconds);
            turn.AfterPoll(now);
            turn.OnProgress(now, hasDoneWork: now.TotalMilliseconds >= firstOutputAt, elements: 0);
        }

        return (polls, turn.NextDue.TotalMilliseconds);
    }
}
