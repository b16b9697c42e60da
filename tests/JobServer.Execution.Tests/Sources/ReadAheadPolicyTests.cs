using JobServer.Model.Sources;

namespace JobServer.Execution.Tests.Sources;

/// <summary>How the worker tells a source with a backlog from one that has caught up.</summary>
public sealed class ReadAheadPolicyTests
{
    private static readonly TimeSpan Interval = TimeSpan.FromSeconds(1);

    private readonly ReadAheadPolicy _policy = new();

    [Theory]
    [InlineData(new[] { 0 }, false)]
    [InlineData(new[] { 1000, 20 }, false)]
    [InlineData(new[] { 3, 0 }, false)]
    [InlineData(new[] { 100, 100, 100 }, true)]
    [InlineData(new[] { 10, 1, 7, 4 }, true)]
    public void A_source_is_read_on_until_a_call_gives_far_less_than_an_earlier_one(int[] elementsByCall, bool hasBacklog)
    {
        _policy.StartRound(Interval);
        foreach (var elements in elementsByCall)
        {
            _policy.AfterBundle(elements, wasCheckpointed: false);
        }

        Assert.Equal(hasBacklog, _policy.HasBacklog);
    }

    [Theory]
    [InlineData(false, 2)]
    [InlineData(true, 0)]
    public void Only_a_source_that_ends_its_own_bundles_is_paused_now_and_then(bool wasCheckpointed, int pauses)
    {
        var readTimes = new List<TimeSpan>();
        for (var round = 0; round < 25; round++)
        {
            readTimes.Add(_policy.StartRound(Interval));
            _policy.AfterBundle(elements: 5, wasCheckpointed);
        }

        Assert.Equal(pauses, readTimes.Count(time => time < Interval));
    }

    [Fact]
    public void A_source_that_was_checkpointed_before_its_first_output_gets_longer_the_next_time()
    {
        var seconds = new List<double>();
        for (var i = 0; i < 6; i++)
        {
            seconds.Add(_policy.MaxSilence.TotalSeconds);
            _policy.AfterBundle(elements: 0, wasCheckpointed: true);
        }

        Assert.Equal([10, 20, 40, 80, 120, 120], seconds);
    }
}
