using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Model.Plans;
using JobServer.Protocol;
using JobServer.Worker.State;
using Domain = JobServer.Protocol.Pipelines.TimeDomain.Types.Enum;

namespace JobServer.Execution.Tests.Worker;

/// <summary>The timers of one key, in the window [0, 100).</summary>
public sealed class UserTimersTests : IDisposable
{
    private const int EventFamily = 0;
    private const int ProcessingFamily = 1;

    private static readonly byte[] Scope = EncodeScope();

    private readonly TaskParts _parts = new();
    private readonly KeyedState _state;
    private readonly UserTimers _timers;

    public UserTimersTests()
    {
        var descriptor = new BundleDescriptor
        {
            TimerFamilies =
            {
                new TimerFamily { FamilyId = "event", Domain = Domain.EventTime },
                new TimerFamily { FamilyId = "processing", Domain = Domain.ProcessingTime },
            },
        };
        var stage = new Stage { Kind = Stage.Types.Kind.Stateful, InputShape = Shapes.Pairs, BundleDescriptor = descriptor };
        var spec = new TaskSpec { KeyGroupCount = 1, KeyGroups = { DueTimes.EmptyKeyGroup(0) }, Clocks = new Clocks() };
        var task = TaskParts.Define(stage, spec, new Channel { Shape = Shapes.Pairs });
        _state = _parts.CreateState(task);
        _timers = new UserTimers(task, _state);
    }

    private KeyGroupState Group => _state.Groups[0];

    [Fact]
    public void Setting_a_timer_again_moves_it_and_its_hold()
    {
        _timers.Apply(EventFamily, Timer("a"u8, fireTime: 20, hold: 5));
        _timers.Apply(EventFamily, Timer("a"u8, fireTime: 40, hold: 30));

        Assert.Equal(40, Assert.Single(Group.EventTimers.Due(EventTime.Max, maxCount: 10)).Time);
        Assert.Equal(30, Group.Holds.First);
    }

    [Fact]
    public void A_timer_fires_as_it_was_set_and_leaves_nothing_behind()
    {
        var timer = Timer("a"u8, fireTime: 20, hold: 5);
        _timers.Apply(EventFamily, timer);
        using var firings = new ByteBuffer();

        _timers.Fire(Group, _timers.FirstOf(Group, Scope), [firings]);

        Assert.Equal(timer, firings.ToArray());
        Assert.Null(_timers.FirstOf(Group, Scope));
        Assert.Equal(DueTimes.EmptyKeyGroup(0), Group.Summarize());
    }

    [Fact]
    public void A_windows_first_timer_is_its_earliest_in_event_time_before_any_in_processing_time()
    {
        _timers.Apply(ProcessingFamily, Timer("a"u8, fireTime: 1, hold: 1));
        _timers.Apply(EventFamily, [.. Timer("a"u8, fireTime: 50, hold: 50), .. Timer("b"u8, fireTime: 20, hold: 20)]);

        var first = _timers.FirstOf(Group, Scope);

        Assert.Equal("event", _timers.FamilyIdOf(first));
        Assert.Equal(20, UserTimers.FireTimeOf(Group, first));
        Assert.Equal(3, _timers.ClearAll(Group, Scope));
    }

    [Fact]
    public void Tracking_finds_the_timers_that_were_created_and_not_those_that_were_moved()
    {
        _timers.Apply(EventFamily, Timer("old"u8, fireTime: 10, hold: 10));

        _timers.StartTracking();
        _timers.Apply(EventFamily, [.. Timer("old"u8, fireTime: 20, hold: 20), .. Timer("new"u8, fireTime: 30, hold: 30)]);

        Assert.Equal(30, UserTimers.FireTimeOf(Group, Assert.Single(_timers.StopTracking())));
    }

    public void Dispose()
    {
        _timers.Dispose();
        _state.Dispose();
        _parts.Dispose();
    }

    private static byte[] EncodeScope()
    {
        using var window = new ByteBuffer();
        WindowCoder.WriteInterval(window, 0, 100);
        using var scope = new ByteBuffer();
        KeyAndWindow.Write(scope, key: [7], window.Span);
        return scope.ToArray();
    }

    private static byte[] Timer(ReadOnlySpan<byte> tag, long fireTime, long hold)
    {
        using var timer = new ByteBuffer();
        TimerEncoding.WriteHeader(timer, Scope, tag);
        timer.WriteTimestamp(fireTime);
        timer.WriteTimestamp(hold);
        Pane.NoFiring.Write(timer);
        return timer.ToArray();
    }
}
