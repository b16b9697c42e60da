using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Model.Triggers;
using JobServer.Protocol;
using JobServer.Worker.Bundles;
using JobServer.Worker.Groups;
using JobServer.Worker.Tasks;
using Kind = JobServer.Protocol.CoderShape.Types.Kind;

namespace JobServer.Execution.Tests.Worker;

public sealed class PaneWriterTests : IDisposable
{
    /// <summary>3 MB of one-byte varints, which is too much to send whole.</summary>
    private static readonly byte[] ManyValues = [.. Enumerable.Range(0, 3 << 20).Select(i => (byte)(i % 100))];

    private readonly TaskParts _parts = new();
    private readonly RecordingSink _sink = new();
    private readonly PagedGroups _pagedGroups = new();
    private readonly StoredGroups _storedGroups;

    public PaneWriterTests() => _storedGroups = new StoredGroups(_parts.Files, _parts.Report);

    private delegate byte[]? PageReader(byte[] continuation, ByteBuffer page);

    [Fact]
    public void A_small_pane_holds_its_count_and_values()
    {
        var task = Define(Kind.StateBackedIterable);

        Write(task, [5, 6, 7], () => Assert.Equal([0, 0, 0, 3, 5, 6, 7], SentIterable(task)));

        Assert.True(_sink.IsShareable);
    }

    [Fact]
    public void A_large_pane_for_this_tasks_harness_is_a_token_that_cannot_be_handed_off()
    {
        var task = Define(Kind.StateBackedIterable);

        Write(task, ManyValues, () =>
        {
            var token = GroupToken.Read(SentIterable(task)).ToArray();
            AssertPagesHoldAllValues((continuation, page) => _pagedGroups.ReadPage(token, continuation, page));
        });

        Assert.False(_sink.IsShareable);
        Assert.Empty(_parts.Store.List());
    }

    [Fact]
    public void A_large_pane_for_another_stage_is_a_token_for_a_file_in_the_jobs_store()
    {
        var task = Define(Kind.StateBackedIterable);
        task.Stage.BundleDescriptor = null;

        Write(task, ManyValues);

        var file = StoredGroups.FileOf(GroupToken.Read(SentIterable(task)));
        Assert.NotNull(file);
        Assert.Equal(file.File, Assert.Single(_parts.Report.GroupFiles));
        Assert.Equal(file.File, Assert.Single(_parts.Store.List().Keys));
        AssertPagesHoldAllValues((continuation, page) => _storedGroups.ReadPage(file, continuation, page));
    }

    [Fact]
    public void A_pane_whose_reader_cannot_page_is_bounded_by_the_element_size()
    {
        var task = Define(Kind.Iterable);
        task.Job.MaxElementBytes = 1 << 20;

        var failure = Assert.Throws<FailureException>(() => Write(task, ManyValues));

        Assert.Contains("--max-element-size allows 1048576", failure.Message);
    }

    [Fact]
    public void A_large_pane_whose_side_window_has_been_freed_is_dropped_like_a_small_one()
    {
        var task = Define(Kind.StateBackedIterable);
        task.Plan.Channels.Add(new Channel { Id = 1, Shape = Shapes.Pairs });
        task.Stage.SideInputs.Add(new SideInputUse { Channel = 1 });
        task.Spec.Views.Add(new View { Channel = 1, Watermark = EventTime.Max, FreedUntil = 9 });

        Write(task, [5]);
        Write(task, ManyValues);

        Assert.Empty(_sink.Bytes);
        Assert.Equal(2, _parts.Drops.LateElements);
    }

    public void Dispose() => _parts.Dispose();

    private static TaskDefinition Define(Kind iterable)
    {
        var varint = Shapes.Of(Kind.Varint);
        var groups = new ElementShape
        {
            Window = Shapes.Of(Kind.IntervalWindow),
            Value = Shapes.Of(Kind.Kv, varint, Shapes.Of(iterable, varint)),
        };
        var stage = new Stage { Kind = Stage.Types.Kind.Groups, InputShape = groups, BundleDescriptor = new() };
        return TaskParts.Define(stage, new TaskSpec(), new Channel { Shape = Shapes.Pairs });
    }

    private static void AssertPagesHoldAllValues(PageReader read)
    {
        var values = new List<byte>();
        byte[]? continuation = [];
        while (continuation is not null)
        {
            using var page = new ByteBuffer();
            continuation = read(continuation, page);
            values.AddRange(page.Span);
        }

        Assert.True(values.SequenceEqual(ManyValues));
    }

    /// <summary>Writes one pane in the window [0, 10).</summary>
    /// <param name="check">Runs while the writer still has its local files.</param>
    private void Write(TaskDefinition task, byte[] values, Action? check = null)
    {
        using var filter = _parts.CreateFilter(task);
        using var panes = new PaneWriter(task, filter, _sink, _pagedGroups, _storedGroups, _parts.Scratch, CancellationToken.None);
        using var window = new ByteBuffer();
        WindowCoder.WriteInterval(window, 0, 10);
        foreach (var part in values.Chunk(100_000))
        {
            panes.Add(part);
        }

        panes.Emit(key: [1], window.Span, new Firing(9, Pane.OnTimeAndOnly), values.Length);
        panes.Flush();
        check?.Invoke();
    }

    private byte[] SentIterable(TaskDefinition task) => task.Coder.Read(_sink.Bytes.ToArray()).Value.ToArray();

    private sealed class RecordingSink : IElementSink
    {
        public List<byte> Bytes { get; } = [];

        public bool IsShareable { get; private set; } = true;

        public void Write(ReadOnlySpan<byte> elements) => Bytes.AddRange(elements);

        public void WriteUnshareable(ReadOnlySpan<byte> elements)
        {
            Write(elements);
            IsShareable = false;
        }
    }
}
