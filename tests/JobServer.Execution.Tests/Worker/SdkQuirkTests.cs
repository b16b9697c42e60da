using Google.Protobuf;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Model.Plans;
using JobServer.Model.WorkSharing;
using JobServer.Protocol;
using JobServer.Protocol.Fn;
using JobServer.Protocol.Pipelines;
using JobServer.Storage.SideInputs;
using JobServer.Storage.Tables;
using JobServer.Worker.Bundles;
using JobServer.Worker.SideInputs;
using JobServer.Worker.State;
using JobServer.Worker.Tasks;
using Kind = JobServer.Protocol.CoderShape.Types.Kind;

namespace JobServer.Execution.Tests.Worker;

/// <summary>What the Go and Java harnesses send that Python's does not, given straight to the parts of a task that take it.</summary>
public sealed class SdkQuirkTests : IDisposable
{
    /// <summary>A custom window, as its own coder writes it.</summary>
    private static readonly byte[] Bare = [0xAB, 0xCD];

    /// <summary>The same window as ports carry it: after its last instant, which is 99 ms, and its length.</summary>
    private static readonly byte[] Wrapped = [0x80, 0, 0, 0, 0, 0, 0, 99, 2, .. Bare];

    private static readonly ByteString BareWindow = ByteString.CopyFrom(Bare);
    private static readonly ByteString UserKey = ByteString.CopyFrom(7);

    private readonly TaskParts _parts = new();
    private readonly TaskDefinition _task = DefineTask();
    private readonly KeyedState _keyed;
    private readonly UserState _state;

    public SdkQuirkTests()
    {
        _keyed = _parts.CreateState(_task);
        _state = new UserState(_task, _keyed, cacheToken: "attempt");
    }

    [Fact]
    public void Javas_bare_window_names_the_same_state_as_the_wrapped_one()
    {
        _state.Append(Bag(Bare), [1]);

        _task.Stage.BareWindowKeys = false;

        Assert.Equal([1], Read(Bag(Wrapped), []).Page);
    }

    [Fact]
    public void Javas_bare_window_finds_a_side_input()
    {
        using var tables = new TableSet(1 << 20, _parts.Scratch);
        using var file = _parts.Files.Create();
        var table = tables.Open([]);
        using (var indexer = new SideInputIndexer(_task.Plan.Channels[0], table, hasEarlierRounds: false))
        {
            indexer.Add([.. Element(Wrapped, 7, 1), .. Element(Wrapped, 8, 2), .. Element(Wrapped, 7, 3)]);
        }

        var run = table.Save(file).Single();
        _task.Spec.Views.Add(new View { Runs = { new FileRange { File = file.Path, Length = run.Length } } });
        _task.Stage.SideInputs.Add(new SideInputUse());
        var reader = new SideInputReader(_task, OpenSideInput.OpenAll(_task, _parts.Files));
        using var values = new ByteBuffer();
        using var keys = new ByteBuffer();

        reader.Read(new StateKey { MultimapSideInput = new() { Window = BareWindow, Key = UserKey } }, [], values);
        reader.Read(new StateKey { MultimapKeysSideInput = new() { Window = BareWindow } }, [], keys);

        Assert.Equal([1, 3], values.ToArray());
        Assert.Equal([7, 8], keys.ToArray());
    }

    [Fact]
    public void Javas_residual_gets_its_window_wrapped_again_and_its_split_needs_no_transform_id()
    {
        var policy = new WorkSharingPolicy(_task.Job, _task.Stage, _task.Spec);
        using var input = new RetainedInput(_task, policy, watermark: 5);
        input.Add([.. Element(Wrapped, 7, 1), .. Element(Wrapped, 8, 2)]);
        var cut = new ProcessBundleSplitResponse.Types.ChannelSplit { LastPrimaryElement = -1, FirstResidualElement = 1 };
        var root = new DelayedBundleApplication { Application = new() { Element = ByteString.CopyFrom(Element(Bare, 7, 9)) } };

        var taken = input.TakeResiduals(new ProcessBundleSplitResponse { ChannelSplits = { cut }, ResidualRoots = { root } });

        Assert.Equal([Element(Wrapped, 8, 2), Element(Wrapped, 7, 9)], taken.Select(residual => residual.Element.ToByteArray()));
        Assert.Equal([5, EventTime.Min], taken.Select(residual => residual.Watermark));
    }

    [Fact]
    public void Gos_pieces_of_a_value_are_joined_and_Java_can_replay_a_token()
    {
        var pieces = Enumerable.Range(0, 5).Select(i => Enumerable.Repeat((byte)i, 400_000).ToArray()).ToList();
        foreach (var piece in pieces)
        {
            _state.Append(Bag(Bare), piece);
        }

        var first = Read(Bag(Bare), []);
        var second = Read(Bag(Bare), first.Next!);
        var secondAgain = Read(Bag(Bare), first.Next!);

        Assert.True(pieces.SelectMany(piece => piece).SequenceEqual([.. first.Page, .. second.Page]));
        Assert.Null(second.Next);
        Assert.True(second.Page.SequenceEqual(secondAgain.Page));
    }

    [Fact]
    public void Javas_set_lists_its_entries_and_a_multimap_of_opaque_values_says_why_it_cannot()
    {
        var member = new StateKey
        {
            MultimapUserState = new() { UserStateId = "set", Window = BareWindow, Key = UserKey, MapKey = ByteString.CopyFrom(4) },
        };
        _state.Append(member, []);

        // The map key, and then a count of one value, which takes no bytes.
        Assert.Equal([4, 0, 0, 0, 1], Read(Entries("set"), []).Page);
        var failure = Assert.Throws<FailureException>(() => Read(Entries("opaque"), []));
        Assert.Contains("'opaque' cannot be listed", failure.Message);
    }

    [Theory]
    [InlineData(EventTime.Max, EventTime.Never)]
    [InlineData(EventTime.Max + 1, EventTime.Never)]
    [InlineData(40, 40)]
    public void Gos_and_Javas_no_hold_holds_nothing_and_a_timer_that_fired_in_its_bundle_is_gone(long hold, long expected)
    {
        const byte NotCleared = 0;
        const byte Cleared = 1;
        using var timers = new UserTimers(_task, _keyed);
        var group = _keyed.Groups[0];

        // The key, an empty tag, and a count of one window.
        byte[] timer = [7, 0, 0, 0, 0, 1, .. Wrapped];
        using var set = new ByteBuffer();
        set.Write([.. timer, NotCleared]);
        set.WriteTimestamp(50);
        set.WriteTimestamp(hold);
        Pane.NoFiring.Write(set);

        timers.Apply(0, set.Span);
        Assert.Equal((50, expected), (group.ProcessingTimers.First, group.Holds.First));

        timers.Apply(0, [.. timer, Cleared]);
        Assert.Equal(DueTimes.EmptyKeyGroup(0), group.Summarize());
    }

    [Fact]
    public async Task An_early_pane_has_the_on_time_index_that_Go_can_encode()
    {
        await using var rig = new GroupingRig(new WindowingStrategy { Trigger = Testing.Sdk.TriggerSpecs.Always }, _ => (0, 10));

        List<EmittedPane> panes = [.. rig.Add(1), .. rig.Add(2)];

        Assert.Equal([(0, -1), (1, -1)], panes.Select(emitted => (emitted.Pane.Index, emitted.Pane.OnTimeIndex)));
    }

    public void Dispose()
    {
        _state.Dispose();
        _keyed.Dispose();
        _parts.Dispose();
    }

    /// <summary>A Java stage with custom windows. It has restrictions, state and timers at once, which no real stage does.</summary>
    private static TaskDefinition DefineTask()
    {
        var shape = new ElementShape
        {
            Window = Shapes.Of(Kind.CustomWindow, Shapes.Of(Kind.LengthPrefixed)),
            Value = Shapes.Of(Kind.Kv, Shapes.Of(Kind.Varint), Shapes.Of(Kind.Varint)),
        };
        var family = new TimerFamily { FamilyId = "f", Domain = TimeDomain.Types.Enum.ProcessingTime };
        var stage = new Stage
        {
            Kind = Stage.Types.Kind.Splittable,
            InputShape = shape,
            BareWindowKeys = true,
            Stateful = new Stateful { States = { ["set"] = new StateShape { OneValuePerKey = true }, ["opaque"] = new StateShape() } },
            BundleDescriptor = new BundleDescriptor { EnvironmentId = "java", TimerFamilies = { family } },
        };
        var spec = new TaskSpec { KeyGroupCount = 1, KeyGroups = { DueTimes.EmptyKeyGroup(0) }, Clocks = new Clocks() };
        var task = TaskParts.Define(stage, spec, new Channel { Shape = shape, Multimap = true });
        task.Plan.Environments["java"] = new();
        return task;
    }

    private static StateKey Bag(byte[] window) =>
        new() { BagUserState = new() { UserStateId = "bag", Window = ByteString.CopyFrom(window), Key = UserKey } };

    private static StateKey Entries(string stateId) =>
        new() { MultimapEntriesUserState = new() { UserStateId = stateId, Window = BareWindow, Key = UserKey } };

    private static byte[] Element(byte[] window, byte key, byte value)
    {
        using var element = new ByteBuffer();
        ElementCoder.WriteHeader(element, 3, window, Pane.NoFiring);
        element.Write([key, value]);
        return element.ToArray();
    }

    private (byte[] Page, byte[]? Next) Read(StateKey key, byte[] continuation)
    {
        using var page = new ByteBuffer();
        var next = _state.Read(key, continuation, page);
        return (page.ToArray(), next);
    }
}
