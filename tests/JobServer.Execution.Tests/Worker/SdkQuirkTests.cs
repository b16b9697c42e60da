using Google.Protobuf;
using JobServer.Harness;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Model.Plans;
using JobServer.Protocol;
using JobServer.Protocol.Fn;
using JobServer.Protocol.Pipelines;
using JobServer.Shuffle;
using JobServer.Storage;
using JobServer.Storage.SideInputs;
using JobServer.Storage.Tables;
using JobServer.Testing;
using JobServer.Worker;
using JobServer.Worker.Bundles;
using JobServer.Worker.SideInputs;
using JobServer.Worker.State;
using JobServer.Worker.Tasks;
using Kind = JobServer.Protocol.CoderShape.Types.Kind;

namespace JobServer.Execution.Tests.Worker;

/// <summary>What the Go and Java harnesses send that Python's does not, given straight to the parts of a task that take it.</summary>
public sealed class SdkQuirkTests : ITaskHost, IArtifactSource, IAsyncLifetime, IDisposable
{
    private static readonly byte[] Bare = [0xAB, 0xCD];

    /// <summary>A custom window that ends at 99 ms, as ports carry it.</summary>
    private static readonly byte[] Wrapped = [0x80, 0, 0, 0, 0, 0, 0, 99, 2, .. Bare];

    private static readonly ElementShape Shape = new()
    {
        Window = Shapes.Of(Kind.CustomWindow, Shapes.Of(Kind.LengthPrefixed)),
        Value = Shapes.Of(Kind.Kv, Shapes.Of(Kind.Varint), Shapes.Of(Kind.Varint)),
    };

    private readonly TempFolder _folder = new();
    private readonly Stage _stage = new()
    {
        Kind = Stage.Types.Kind.Splittable,
        InputShape = Shape,
        BareWindowKeys = true,
        Stateful = new Stateful { States = { ["set"] = new StateShape { OneValuePerKey = true }, ["opaque"] = new StateShape() } },
        BundleDescriptor = new BundleDescriptor { TimerFamilies = { new Protocol.TimerFamily { FamilyId = "f", Domain = TimeDomain.Types.Enum.ProcessingTime } } },
    };

    private readonly TaskRunner _worker;
    private readonly Attempt _attempt;
    private readonly KeyedState _keyed;
    private readonly UserState _state;

    public SdkQuirkTests()
    {
        var plan = new Plan { Stages = { _stage }, Channels = { new Channel { Shape = Shape, Multimap = true } } };
        var runtime = new WorkerRuntime(new WorkerOptions(64 << 20, 1, [_folder.Path], new FnApiSettings()), TimeProvider.System);
        _worker = runtime.OpenJob(new JobSpec { Plan = plan }, this, _ => { });
        var task = new TaskSpec { KeyGroupCount = 1, KeyGroups = { KeyGroups.Empty(0) }, Clocks = new Clocks() };
        _attempt = new Attempt(_worker, task, this, CancellationToken.None);
        _keyed = new KeyedState(_attempt, 1 << 30);
        _state = new UserState(_attempt, _keyed);
    }

    public IFileStore Store => throw new NotSupportedException();

    [Fact]
    public void Javas_bare_window_names_the_same_state_as_the_wrapped_one()
    {
        _state.Append(Bag(Bare), [1]);
        _stage.BareWindowKeys = false;
        Assert.Equal([1], Read(Bag(Wrapped), []).Page);
    }

    [Fact]
    public void Javas_bare_window_finds_a_side_input()
    {
        using var tables = new TableSet(1 << 20, _attempt.Scratch);
        using var file = DataFile.Create(_attempt.Scratch);
        var table = tables.Open([]);
        using (var builder = new SideInputIndexer(_attempt.Plan.Channels[0], table, hasEarlierRounds: false))
        {
            builder.Add([.. Element(Wrapped, 7, 1), .. Element(Wrapped, 8, 2), .. Element(Wrapped, 7, 3)]);
        }

        _attempt.Spec.Views.Add(new View { Runs = { new FileRange { File = file.Path, Length = table.Save(file).Single().Length } } });
        _stage.SideInputs.Add(new SideInputUse());
        using ByteBuffer values = new(), keys = new();

        var reader = new SideInputReader(_attempt);
        reader.Read(new StateKey { MultimapSideInput = new() { Window = ByteString.CopyFrom(Bare), Key = ByteString.CopyFrom(7) } }, [], values);
        reader.Read(new StateKey { MultimapKeysSideInput = new() { Window = ByteString.CopyFrom(Bare) } }, [], keys);

        Assert.Equal([1, 3], values.ToArray());
        Assert.Equal([7, 8], keys.ToArray());
    }

    [Fact]
    public void Javas_residual_gets_its_window_wrapped_again_and_its_split_needs_no_transform_id()
    {
        using var input = new SplitInput(_attempt, watermark: 5);
        input.Add([.. Element(Wrapped, 7, 1), .. Element(Wrapped, 8, 2)]);

        var taken = input.Take(new ProcessBundleSplitResponse
        {
            ChannelSplits = { new ProcessBundleSplitResponse.Types.ChannelSplit { LastPrimaryElement = -1, FirstResidualElement = 1 } },
            ResidualRoots = { new DelayedBundleApplication { Application = new() { Element = ByteString.CopyFrom(Element(Bare, 7, 9)) } } },
        });

        Assert.Equal([Element(Wrapped, 8, 2), Element(Wrapped, 7, 9)], taken.Select(residual => residual.Element.ToByteArray()));
        Assert.Equal([5, EventTime.Min], taken.Select(residual => residual.Watermark));
    }

    [Fact]
    public void Gos_pieces_of_a_value_are_joined_and_Java_can_replay_a_token()
    {
        var pieces = Enumerable.Range(0, 5).Select(i => Enumerable.Repeat((byte)i, 400_000).ToArray()).ToList();
        pieces.ForEach(piece => _state.Append(Bag(Bare), piece));

        var first = Read(Bag(Bare), []);
        var (second, again) = (Read(Bag(Bare), first.Next!), Read(Bag(Bare), first.Next!));

        Assert.True(pieces.SelectMany(piece => piece).SequenceEqual([.. first.Page, .. second.Page]));
        Assert.True(second.Next is null && second.Page.SequenceEqual(again.Page));
    }

    [Fact]
    public void Javas_set_lists_its_entries_and_a_multimap_of_opaque_values_says_why_it_cannot()
    {
        var (window, key) = (ByteString.CopyFrom(Bare), ByteString.CopyFrom(7));
        _state.Append(new StateKey { MultimapUserState = new() { UserStateId = "set", Window = window, Key = key, MapKey = ByteString.CopyFrom(4) } }, []);
        StateKey Entries(string id) => new() { MultimapEntriesUserState = new() { UserStateId = id, Window = window, Key = key } };

        Assert.Equal([4, 0, 0, 0, 1], Read(Entries("set"), []).Page);
        Assert.Contains("'opaque' cannot be listed", Assert.Throws<FailureException>(() => Read(Entries("opaque"), [])).Message);
    }

    [Theory]
    [InlineData(EventTime.Max, EventTime.Never)]
    [InlineData(EventTime.Max + 1, EventTime.Never)]
    [InlineData(40, 40)]
    public void Gos_and_Javas_no_hold_holds_nothing_and_a_timer_that_fired_in_its_bundle_is_gone(long hold, long expected)
    {
        using var timers = new UserTimers(_attempt, _keyed);
        byte[] name = [7, 0, 0, 0, 0, 1, .. Wrapped];
        using var set = new ByteBuffer();
        set.Write([.. name, 0]);
        set.WriteTimestamp(50);
        set.WriteTimestamp(hold);
        Pane.NoFiring.Write(set);

        timers.Apply(0, set.Span);
        Assert.Equal((50, expected), (_keyed.Groups[0].ProcessingTimers.First, _keyed.Groups[0].Holds.First));
        timers.Apply(0, [.. name, 1]);
        Assert.Equal(KeyGroups.Empty(0), _keyed.Groups[0].Summarize());
    }

    [Fact]
    public async Task An_early_pane_has_the_on_time_index_that_Go_can_encode()
    {
        await using var rig = new GroupingRig(new WindowingStrategy { Trigger = Testing.Sdk.Triggers.Always }, _ => (0, 10));
        Assert.Equal([(0, -1), (1, -1)], rig.Add(1).Concat(rig.Add(2)).Select(pane => (pane.Pane.Index, pane.Pane.OnTimeIndex)));
    }

    public bool ReadInput(ByteBuffer block) => false;

    void ITaskHost.WriteOutput(int bucket, ReadOnlySpan<byte> block) => throw new NotSupportedException();

    void ITaskHost.FetchBroadcast(string name, string localPath) => File.Copy(name, localPath);

    public IDisposable? TryBorrowSlot() => null;

    public string? Find(string sha256) => null;

    public Task InitializeAsync() => Task.CompletedTask;

    public Task DisposeAsync() => _worker.DisposeAsync().AsTask();

    public void Dispose()
    {
        _state.Dispose();
        _keyed.Dispose();
        _attempt.Dispose();
        _folder.Dispose();
    }

    private static StateKey Bag(byte[] window) => new() { BagUserState = new() { UserStateId = "bag", Window = ByteString.CopyFrom(window), Key = ByteString.CopyFrom(7) } };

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
