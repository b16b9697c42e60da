using JobServer.Harness;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Model.Plans;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using JobServer.Shuffle.Blocks;
using JobServer.Storage;
using JobServer.Testing;
using JobServer.Worker;

namespace JobServer.Execution.Tests.Worker;

/// <summary>A pane of the window from <paramref name="Start"/> up to <paramref name="End"/>, with its values sorted.</summary>
internal sealed record EmittedPane(long Start, long End, List<long> Values, long Timestamp, Pane Pane);

/// <summary>
/// A real worker with one GroupByKey and no SDK, run a round at a time. The rig is the worker's engine. All values have the same
/// key, and each is its own timestamp.
/// </summary>
internal sealed class GroupingRig : ITaskHost, IArtifactSource, IAsyncDisposable
{
    private const long Key = 1;
    private const int OutputChannel = 1;

    private readonly TempFolder _folder = new();
    private readonly Func<long, (long Start, long End)> _assignWindow;
    private readonly WorkerRuntime _runtime;
    private readonly TaskRunner _worker;
    private readonly Clocks _clocks = new() { Watermark = EventTime.Min };
    private readonly List<EmittedPane> _emitted = [];
    private readonly int _stage;
    private byte[]? _input;

    /// <param name="assignWindow">Gives the window of a timestamp.</param>
    /// <param name="changePlan">Adds to the plan, whose only stage is the GroupByKey. That reads channel 0 and writes channel 1.</param>
    public GroupingRig(
        WindowingStrategy strategy,
        Func<long, (long Start, long End)> assignWindow,
        bool sessions = false,
        Action<Plan>? changePlan = null)
    {
        _assignWindow = assignWindow;
        var stage = new Stage
        {
            Kind = Stage.Types.Kind.Groups,
            InputShape = Shapes.Groups,
            Windowing = strategy,
            Grouping = new Grouping { Merging = sessions ? Grouping.Types.Merging.Sessions : Grouping.Types.Merging.None },
            Outputs = { new StageOutput { Channels = { OutputChannel } } },
        };
        var plan = new Plan
        {
            Stages = { stage },
            Channels =
            {
                new Channel { Kind = Channel.Types.Kind.Keyed, Shape = Shapes.Pairs },
                new Channel { Id = OutputChannel, Shape = Shapes.Groups },
            },
        };
        changePlan?.Invoke(plan);
        _stage = plan.Stages.IndexOf(stage);
        Store = new LocalFileStore(_folder["store"], durable: false);
        var options = new WorkerOptions(MemoryLimit: 64 << 20, Slots: 1, [_folder.Path], new FnApiSettings());
        _runtime = new WorkerRuntime(options, TimeProvider.System);
        _worker = _runtime.OpenJob(new JobSpec { Plan = plan }, this, _ => { });
    }

    public IFileStore Store { get; }

    /// <summary>The state of the only key group, after the last round.</summary>
    public KeyGroup Group { get; private set; } = DueTimes.EmptyKeyGroup(0);

    /// <summary>Runs a round that has these values, and in which no clock moves.</summary>
    public List<EmittedPane> Add(params long[] values) => Run(values, _clocks.Watermark);

    /// <summary>Runs a round in which the watermark moves, and which has these values.</summary>
    public List<EmittedPane> Advance(long watermark, params long[] values) => Run(values, watermark);

    /// <summary>Runs a round in which only processing time moves.</summary>
    public List<EmittedPane> Wait(long millis)
    {
        _clocks.TriggerTime += millis;
        return Add();
    }

    public bool ReadInput(ByteBuffer block)
    {
        block.Write(_input);
        _input = null;
        return block.Length > 0;
    }

    public void WriteOutput(int bucket, ReadOnlySpan<byte> block)
    {
        using var scratch = new ByteBuffer();
        foreach (var element in new ElementCoder(Shapes.Groups).In(BlockFormat.Open(block, scratch, out _)))
        {
            var (start, end) = WindowCoder.ReadInterval(element.Window);
            var pane = new ByteReader(element.Bytes[element.PaneOffset..]);

            // The iterable starts with its count.
            var values = Shapes.Varints(element.Value[sizeof(int)..]);
            values.Sort();
            _emitted.Add(new EmittedPane(start, end, values, element.Timestamp, Pane.Read(ref pane)));
        }
    }

    public void FetchBroadcast(string name, string localPath) => throw new NotSupportedException();

    public IDisposable? TryBorrowSlot() => null;

    public string? Find(string sha256) => null;

    public async ValueTask DisposeAsync()
    {
        await _worker.DisposeAsync();
        await _runtime.DisposeAsync();
        _folder.Dispose();
    }

    private List<EmittedPane> Run(long[] values, long watermark)
    {
        _clocks.PreviousWatermark = _clocks.Watermark;
        _clocks.Watermark = watermark;
        var spec = new TaskSpec
        {
            Stage = _stage,
            Clocks = _clocks,
            KeyGroupCount = 1,
            KeyGroups = { Group },
            Writes = { new ChannelBuckets { Channel = OutputChannel, Count = 1 } },
        };
        if (values.Length > 0)
        {
            _input = EncodeBlock(values);
            spec.Reads.Add(new BucketRead { Elements = values.Length });
        }

        _emitted.Clear();
        var report = _worker.Run(spec, this, CancellationToken.None);

        // A report lists a key group only if it has changed.
        Group = report.KeyGroups.SingleOrDefault(Group);
        return [.. _emitted];
    }

    private byte[] EncodeBlock(long[] values)
    {
        var pairs = new List<Pair>();
        foreach (var value in values)
        {
            var (start, end) = _assignWindow(value);
            pairs.Add(new Pair(Key, value, Timestamp: value, start, end));
        }

        byte[] block = [.. new byte[BlockFormat.HeaderSize], .. Shapes.Encode(pairs)];
        BlockFormat.Seal(block, new BlockHeader(0, 0, values.Length, 0));
        return block;
    }
}
