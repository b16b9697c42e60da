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
using JobServer.Worker.State;

namespace JobServer.Execution.Tests.Worker;

internal sealed record Emitted(long Start, long End, List<long> Values, long Timestamp, Pane Pane);

/// <summary>A real worker with one GroupByKey and no SDK, run a round at a time. Values are their own timestamps.</summary>
internal sealed class GroupingRig : ITaskHost, IArtifactSource, IAsyncDisposable
{
    private readonly TempFolder _folder = new();
    private readonly Func<long, (long Start, long End)> _assign;
    private readonly WorkerRuntime _runtime;
    private readonly TaskRunner _worker;
    private readonly Clocks _clocks = new() { Watermark = EventTime.Min };
    private readonly List<Emitted> _emitted = [];
    private byte[]? _input;

    public GroupingRig(WindowingStrategy strategy, Func<long, (long Start, long End)> assign, bool sessions = false)
    {
        _assign = assign;
        var stage = new Stage
        {
            Kind = Stage.Types.Kind.Groups,
            InputShape = Shapes.Groups,
            Windowing = strategy,
            Grouping = new Grouping { Merging = sessions ? Grouping.Types.Merging.Sessions : Grouping.Types.Merging.None },
            Outputs = { new StageOutput { Channels = { 1 } } },
        };
        var plan = new Plan
        {
            Stages = { stage },
            Channels = { new Channel { Kind = Channel.Types.Kind.Keyed, Shape = Shapes.Pairs }, new Channel { Id = 1, Shape = Shapes.Groups } },
        };
        Store = new LocalFileStore(_folder["store"], durable: false);
        _runtime = new WorkerRuntime(new WorkerOptions(64 << 20, 1, [_folder.Path], new FnApiSettings()), TimeProvider.System);
        _worker = _runtime.OpenJob(new JobSpec { Plan = plan }, this, _ => { });
    }

    public IFileStore Store { get; }

    public KeyGroup Group { get; private set; } = KeyGroups.Empty(0);

    public List<Emitted> Add(params long[] values) => Run(values, _clocks.Watermark);

    public List<Emitted> Advance(long watermark) => Run([], watermark);

    public List<Emitted> Wait(long millis)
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
            _emitted.Add(new Emitted(start, end, [.. Shapes.Varints(element.Value[4..]).Order()], element.Timestamp, Pane.Read(ref pane)));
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

    private List<Emitted> Run(long[] values, long watermark)
    {
        (_clocks.PreviousWatermark, _clocks.Watermark) = (_clocks.Watermark, watermark);
        var spec = new TaskSpec { Clocks = _clocks, KeyGroupCount = 1, KeyGroups = { Group }, Writes = { new ChannelBuckets { Channel = 1, Count = 1 } } };
        if (values.Length > 0)
        {
            _input = [.. new byte[BlockFormat.HeaderSize], .. Shapes.Encode(values.Select(value => new Pair(1, value, value, _assign(value).Start, _assign(value).End)))];
            BlockFormat.Seal(_input, new BlockHeader(0, 0, values.Length, 0));
            spec.Reads.Add(new BucketRead { Elements = values.Length });
        }

        _emitted.Clear();
        Group = _worker.Run(spec, this, CancellationToken.None).KeyGroups.SingleOrDefault(Group);
        return [.. _emitted];
    }
}
