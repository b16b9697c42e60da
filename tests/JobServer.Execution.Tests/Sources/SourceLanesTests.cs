using JobServer.Execution.Rounds;
using JobServer.Protocol;

namespace JobServer.Execution.Tests.Sources;

/// <summary>Which task reads each restriction. A restriction's reader is named after its position among the residuals.</summary>
public sealed class SourceLanesTests
{
    [Theory]
    [InlineData(2, new[] { 1, 0, 1, 0, 1 }, "0: 1 3; 1: 0 2 4")]
    [InlineData(3, new[] { 2 }, "2: 0")]
    [InlineData(2, new[] { 0, 1, 2, 2 }, "0: 0 2; 1: 1 3")]
    [InlineData(3, new[] { 0, 0, 0, 1, 1, 1 }, "0: 0 1; 1: 3 4; 2: 2 5")]
    public void A_restriction_keeps_its_lane_unless_the_slots_have_changed(int slots, int[] lastLanes, string expected)
    {
        var tasks = new SourceLanes(slots).Assign(inputTasks: [], InLanes(lastLanes), waiting: [], mayMove: true);

        Assert.Equal(expected, Describe(tasks));
    }

    [Fact]
    public void Readers_that_are_being_stopped_stay_where_they_are()
    {
        var tasks = new SourceLanes(2).Assign(inputTasks: [], InLanes([0, 0, 0, 0]), waiting: [], mayMove: false);

        Assert.Equal("0: 0 1 2 3", Describe(tasks));
    }

    [Fact]
    public void New_restrictions_go_to_the_lane_that_has_fewest()
    {
        var input = new TaskSpec { Reads = { new BucketRead { Bucket = 7 } } };

        var tasks = new SourceLanes(3).Assign([input], due: InLanes([0]), waiting: InLanes([1]), mayMove: true);

        Assert.Equal(2, tasks.Single(task => task.Reads.Count > 0).Lane);
    }

    private static List<Residual> InLanes(int[] lanes) =>
        [.. lanes.Select((lane, index) => new Residual { Lane = lane, Reader = $"{index}" })];

    private static string Describe(List<TaskSpec> tasks) =>
        string.Join("; ", tasks.Select(task => $"{task.Lane}: {string.Join(' ', task.Residuals.Select(residual => residual.Reader))}"));
}
