using System.Globalization;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using static JobServer.Testing.Sdk.TriggerSpecs;

namespace JobServer.Execution.Tests.Worker;

/// <summary>Triggers on a real worker. All values are in the window [0, 10), which has 20 ms of allowed lateness.</summary>
public sealed class TriggerTests
{
    /// <summary>
    /// A trigger's name, some rounds, and the panes that they must give. A round is a value to add, "w" and a watermark, or "p"
    /// and milliseconds of processing time. A pane is its values and its timing, with "!" if it is the window's last.
    /// </summary>
    public static TheoryData<string, string, string> Cases => new()
    {
        { "default", "1 2 w9 w10 3 w30 4", "1,2 OnTime|3 Late" },
        { "never", "1 w10 2 w29 w30", "1,2 OnTime!" },
        { "always", "1 2 w10 3", "1 Early|2 Early|3 Late" },
        { "count", "1 2 3 4", "1,2 Early!" },
        { "repeat", "1 2 3 4 5 w30", "1,2 Early|3,4 Early|5 OnTime!" },
        { "delay", "p7 1 p99 2 p1 3", "1,2 Early!" },
        { "align", "p7 1 p42 2 p1", "1,2 Early!" },
        { "synchronized", "1 2", "1 Early!" },
        { "all", "1 2 3 p100 4", "1,2,3 Early!" },
        { "any", "1 p100 2", "1 Early!" },
        { "each", "1 2 3 4 5 6", "1,2 Early|3,4,5 Early!" },
        { "finally", "1 2 3 4 5 6", "1,2 Early|3,4 Early|5 Early!" },
        { "early and late", "1 2 w10 3 p100 4 w30", "1,2 Early| OnTime|3 Late|4 Late!" },
        { "no late", "1 w10 2 w30", "1 OnTime!" },
    };

    [Theory]
    [MemberData(nameof(Cases))]
    public async Task A_trigger_fires_as_Beam_defines_it(string name, string rounds, string expectedPanes)
    {
        var strategy = new WindowingStrategy { Trigger = TriggerNamed(name), AllowedLateness = 20 };
        await using var rig = new GroupingRig(strategy, _ => (0, 10));

        var panes = new List<EmittedPane>();
        foreach (var round in rounds.Split(' '))
        {
            panes.AddRange(RunRound(rig, round));
        }

        Assert.Equal(expectedPanes, string.Join('|', panes.Select(Describe)));
    }

    [Fact]
    public async Task A_pane_that_has_not_fired_holds_the_watermark_and_its_state_goes_when_it_expires()
    {
        var strategy = new WindowingStrategy
        {
            Trigger = Count(5),
            AllowedLateness = 20,
            OutputTime = OutputTime.Types.Enum.EarliestInPane,
        };
        await using var rig = new GroupingRig(strategy, _ => (0, 10));
        rig.Add(4, 3);
        rig.Advance(15);
        Assert.Equal((3, 29), (rig.Group.Hold, rig.Group.NextEventTimer));

        Assert.Equal(3, Assert.Single(rig.Advance(30)).Timestamp);
        Assert.Equal((EventTime.Never, 0), (rig.Group.Hold, rig.Group.Runs.Count));
    }

    [Theory]
    [InlineData(OnTimeBehavior.Types.Enum.FireAlways, ClosingBehavior.Types.Enum.EmitAlways, "Early OnTime Late")]
    [InlineData(OnTimeBehavior.Types.Enum.FireAlways, ClosingBehavior.Types.Enum.EmitIfNonempty, "Early OnTime")]
    [InlineData(OnTimeBehavior.Types.Enum.FireIfNonempty, ClosingBehavior.Types.Enum.EmitAlways, "Early Late")]
    [InlineData(OnTimeBehavior.Types.Enum.FireIfNonempty, ClosingBehavior.Types.Enum.EmitIfNonempty, "Early")]
    public async Task Empty_panes_come_only_where_they_are_asked_for(
        OnTimeBehavior.Types.Enum onTime,
        ClosingBehavior.Types.Enum closing,
        string timings)
    {
        var strategy = new WindowingStrategy
        {
            Trigger = Watermark(Count(1), Count(1)),
            AllowedLateness = 20,
            OnTimeBehavior = onTime,
            ClosingBehavior = closing,
        };
        await using var rig = new GroupingRig(strategy, _ => (0, 10));

        List<EmittedPane> panes = [.. rig.Add(1), .. rig.Advance(10), .. rig.Advance(30)];

        Assert.Equal(timings, string.Join(' ', panes.Select(pane => pane.Pane.Timing)));
    }

    [Theory]
    [InlineData("always", "1 Early|2 Early|3 Early|4 Early|5 Early")]
    [InlineData("count", "1,2 Early!")]
    [InlineData("repeat", "1,2 Early|3,4 Early")]
    [InlineData("each", "1,2 Early|3,4,5 Early!")]
    [InlineData("finally", "1,2 Early|3,4 Early|5 Early!")]
    [InlineData("synchronized", "1,2,3,4,5 Early!")]
    public async Task After_a_TestStream_a_trigger_that_counts_is_asked_after_each_element(string name, string expectedPanes)
    {
        var strategy = new WindowingStrategy { Trigger = TriggerNamed(name) };
        await using var rig = new GroupingRig(strategy, _ => (0, 10), changePlan: plan => AddTestStream(plan, channel: 0));

        var panes = rig.Add(1, 2, 3, 4, 5);

        Assert.Equal(expectedPanes, string.Join('|', panes.Select(Describe)));
    }

    [Fact]
    public async Task After_a_TestStream_a_pane_has_the_session_and_the_timestamp_of_its_own_elements()
    {
        var strategy = new WindowingStrategy { Trigger = Repeat(Count(2)), OutputTime = OutputTime.Types.Enum.LatestInPane };
        await using var rig = new GroupingRig(strategy, time => (time, time + 10), sessions: true, plan => AddTestStream(plan, channel: 0));

        var panes = rig.Add(3, 1, 7, 5);

        Assert.Equal([(1, 13, 3), (1, 17, 7)], panes.Select(pane => (pane.Start, pane.End, pane.Timestamp)));
    }

    [Theory]
    [InlineData("no TestStream")]
    [InlineData("another branch has the TestStream")]
    [InlineData("the watermark moves")]
    [InlineData("a side input takes the latest pane")]
    public async Task Otherwise_a_trigger_that_counts_is_asked_once_in_a_round(string variant)
    {
        var strategy = new WindowingStrategy { Trigger = Repeat(Count(2)) };
        await using var rig = new GroupingRig(strategy, _ => (0, 10), changePlan: ChangePlan);

        var panes = variant == "the watermark moves" ? rig.Advance(1, 1, 2, 3, 4) : rig.Add(1, 2, 3, 4);

        Assert.Equal("1,2,3,4 Early", Describe(Assert.Single(panes)));

        void ChangePlan(Plan plan)
        {
            const int OtherChannel = 2;
            plan.Channels.Add(new Channel { Id = OtherChannel, Kind = Channel.Types.Kind.View, Windowing = strategy });
            if (variant == "a side input takes the latest pane")
            {
                plan.Stages.Add(new Stage { InputChannel = 1, Outputs = { new StageOutput { Channels = { OtherChannel } } } });
            }

            if (variant != "no TestStream")
            {
                AddTestStream(plan, variant == "another branch has the TestStream" ? OtherChannel : 0);
            }
        }
    }

    private static void AddTestStream(Plan plan, int channel)
    {
        var output = new StageOutput { Channels = { channel } };
        plan.Stages.Insert(0, new Stage { Kind = Stage.Types.Kind.TestStream, InputChannel = -1, Outputs = { output } });
        plan.TestStreams.Add(new TestStreamEvents { Stages = { 0 } });
    }

    private static Trigger TriggerNamed(string name) => name switch
    {
        "default" => Default,
        "never" => Never,
        "always" => Always,
        "count" => Count(2),
        "repeat" => Repeat(Count(2)),
        "delay" => Delay(100),
        "align" => AlignedTo(period: 100, offset: 50),
        "synchronized" => SynchronizedTime,
        "all" => All(Count(2), Delay(100)),
        "any" => Any(Count(2), Delay(100)),
        "each" => Each(Count(2), Count(3)),
        "finally" => Repeat(Count(2)).OrFinally(Count(5)),
        "early and late" => Watermark(Count(2), Delay(100)),
        "no late" => Watermark(),
        _ => throw new ArgumentOutOfRangeException(nameof(name)),
    };

    private static Trigger AlignedTo(long period, long offset)
    {
        var transform = new TimestampTransform { AlignTo = new() { Period = period, Offset = offset } };
        return new Trigger { AfterProcessingTime = new() { TimestampTransforms = { transform } } };
    }

    private static List<EmittedPane> RunRound(GroupingRig rig, string round) => round[0] switch
    {
        'w' => rig.Advance(Number(round[1..])),
        'p' => rig.Wait(Number(round[1..])),
        _ => rig.Add(Number(round)),
    };

    private static string Describe(EmittedPane emitted)
    {
        var lastMark = emitted.Pane.IsLast ? "!" : "";
        return $"{string.Join(',', emitted.Values)} {emitted.Pane.Timing}{lastMark}";
    }

    private static long Number(string text) => long.Parse(text, CultureInfo.InvariantCulture);
}
