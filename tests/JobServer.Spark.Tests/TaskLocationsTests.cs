using JobServer.Execution;
using JobServer.Protocol;
using JobServer.Protocol.Bridge;
using JobServer.Spark.Engine.Jobs;
using Microsoft.Extensions.Time.Testing;

namespace JobServer.Spark.Tests;

/// <summary>Where the two tasks of a stream's stage prefer to run, on executors of one core each.</summary>
public sealed class TaskLocationsTests
{
    private static readonly Step TwoLanes = new(Id: 1, "Read", Buckets: 1, [new TaskSpec { Lane = 0 }, new TaskSpec { Lane = 1 }]);

    private readonly FakeTimeProvider _clock = new();
    private readonly TaskLocations _locations;

    public TaskLocationsTests() => _locations = new TaskLocations(_clock);

    [Fact]
    public void A_lane_stays_where_it_ran()
    {
        Assert.Equal([TaskLocations.Any, TaskLocations.Any], _locations.Choose(TwoLanes, registeredCores: 2));
        RanOn("b", "a");

        _clock.Advance(TimeSpan.FromHours(1));

        Assert.Equal(["b", "a"], _locations.Choose(TwoLanes, registeredCores: 2));
    }

    [Fact]
    public void Lanes_that_gathered_on_a_survivor_spread_out_once_there_is_another_executor()
    {
        _locations.Choose(TwoLanes, registeredCores: 2);
        RanOn("a", "a");

        _clock.Advance(TimeSpan.FromMinutes(1));
        Assert.Equal(["a", "a"], _locations.Choose(TwoLanes, registeredCores: 1));

        _clock.Advance(TimeSpan.FromMinutes(1));
        Assert.Equal(["a", TaskLocations.Any], _locations.Choose(TwoLanes, registeredCores: 2));
    }

    private void RanOn(params string[] executors)
    {
        var reports = executors.Select((executor, index) => new PlacedReport
        {
            Report = new TaskReport { Index = index },
            Location = executor,
            Cores = 1,
        });
        _locations.Remember(TwoLanes, reports);
    }
}
