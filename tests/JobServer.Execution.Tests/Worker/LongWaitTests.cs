using JobServer.Execution.Rounds;
using JobServer.Execution.Tests.Simulation;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Planning;
using JobServer.Protocol;
using JobServer.Shuffle;
using JobServer.Storage;
using JobServer.Storage.SideInputs;
using JobServer.Storage.Tables;
using JobServer.Testing.Sdk;
using JobServer.Worker.SideInputs;
using JobServer.Worker.Tasks;
using Xunit.Abstractions;

namespace JobServer.Execution.Tests.Worker;

/// <summary>
/// Elements wait for a side input for hundreds of rounds. Each round has one task, which is given every part, as a stateful DoFn's is.
/// It is followed by the merges that the coordinator would ask for.
/// </summary>
public sealed class LongWaitTests(ITestOutputHelper output) : IDisposable
{
    private const int Rounds = 400;
    private const int ElementsPerRound = 20;
    private const int MaxFiles = 16;
    private const long FarFuture = 1_000_000;

    /// <summary>An element is written once, and again each time that its file doubles from the size of a few rounds.</summary>
    private const int MaxWritesOfElement = 8;

    private readonly Plan _plan = CreatePlan();
    private readonly TaskParts _parts = new();
    private readonly List<DataFile> _sideInputFiles = [];
    private readonly List<(int Round, long Value)> _released = [];
    private readonly HashSet<string> _writtenFiles = [];

    private List<PushedBack> _waiting = [];
    private int _round;
    private long _hold;
    private long _inputBytes;
    private int _mostFiles;
    private int _mostParts;

    private Stage Reader => _plan.Stages.Single(stage => stage.SideInputs.Count > 0);

    [Theory]
    [InlineData(1)]
    [InlineData(5)]
    public void One_window_waits_in_few_files_and_comes_out_in_order(int keyGroups)
    {
        for (var round = 0; round < Rounds; round++)
        {
            RunRound(new View { Watermark = round }, ElementsOf(round, windowEnd: FarFuture), keyGroups);
            Assert.Equal(0, _hold);
        }

        AssertCheap(maxParts: MaxFiles * keyGroups);
        RunRound(new View { Watermark = FarFuture }, [], keyGroups);

        var byKeyGroup = AllValues().OrderBy(value => value % keyGroups);
        Assert.Equal(byKeyGroup, _released.Select(element => element.Value));
        Assert.Empty(_waiting);
    }

    [Fact]
    public void Windows_that_become_ready_one_by_one_leave_the_others_where_they_are()
    {
        const int Lag = 150;
        for (var round = 0; round < Rounds; round++)
        {
            RunRound(new View { Watermark = round + 1 - Lag }, ElementsOf(round, windowEnd: round + 1));
            Assert.Equal(Math.Max(0, round + 1 - Lag), _hold);
        }

        AssertCheap(maxParts: MaxFiles);
        Assert.Equal(AllValues().Take((Rounds - Lag) * ElementsPerRound), _released.Select(element => element.Value));
        Assert.All(_released, element => Assert.Equal((element.Value / ElementsPerRound) + Lag, element.Round));
        Assert.Equal(Lag * ElementsPerRound, _waiting.Sum(part => part.Elements));
    }

    [Fact]
    public void Early_panes_of_earlier_and_later_windows_do_not_disturb_a_window_that_has_none()
    {
        for (var round = 0; round < Rounds; round++)
        {
            RunRound(ViewWithPanes(round + 1, FarFuture + round + 1), ElementsOf(round, windowEnd: FarFuture));
        }

        AssertCheap(maxParts: MaxFiles);
        Assert.Empty(_released);

        RunRound(ViewWithPanes(FarFuture), []);
        Assert.Equal(AllValues(), _released.Select(element => element.Value));
    }

    [Fact]
    public void Early_panes_release_windows_from_the_middle_of_a_file()
    {
        // All the windows come at once and in descending order. Then every other one gets a pane.
        var windows = Enumerable.Range(0, Rounds).Reverse();
        RunRound(ViewWithPanes(), [.. windows.SelectMany(window => ElementsOf(window, windowEnd: window + 1))]);
        for (var window = 1; window < Rounds; window += 2)
        {
            RunRound(ViewWithPanes(window + 1), []);
            Assert.Equal(0, _hold);
        }

        AssertCheap(maxParts: 64);
        Assert.Equal(AllValues().Where(IsOfOddWindow), _released.Select(element => element.Value));

        _released.Clear();
        RunRound(new View { Watermark = Rounds }, []);
        Assert.Equal(AllValues().Where(value => !IsOfOddWindow(value)), _released.Select(element => element.Value));

        static bool IsOfOddWindow(long value) => value / ElementsPerRound % 2 == 1;
    }

    [Fact]
    public void A_damaged_index_is_reported()
    {
        RunRound(new View { Watermark = 0 }, ElementsOf(0, windowEnd: 1));
        _waiting[0].Index.Offset--;
        var indexFile = _parts.Files.Open(_waiting[0].Index.File);

        var error = Assert.Throws<DamagedFileException>(() => RunRound(new View { Watermark = 1 }, []));

        Assert.Same(indexFile, error.File);
    }

    public void Dispose()
    {
        _sideInputFiles.ForEach(file => file.Dispose());
        _parts.Dispose();
    }

    private static IEnumerable<long> AllValues() => Enumerable.Range(0, Rounds * ElementsPerRound).Select(value => (long)value);

    /// <summary>Their timestamp is the round's number, and their values go on from those of the round before.</summary>
    private static List<Pair> ElementsOf(int round, long windowEnd)
    {
        var values = Enumerable.Range(round * ElementsPerRound, ElementsPerRound);
        return [.. values.Select(value => new Pair(Key: value, value, Timestamp: round, Start: 0, windowEnd))];
    }

    /// <summary>A DoFn whose side input has windows of 1 ms, and fires early.</summary>
    private static Plan CreatePlan()
    {
        var pipeline = new ScriptedPipeline();
        var pairs = pipeline.TestStream<(long, long)>(stream => stream.End())
            .WindowInto(WindowingSpec.Fixed(1) with { Trigger = TriggerSpecs.Repeat(TriggerSpecs.Count(1)) });
        pairs.ParDo<bool>("Read", (_, _) => { }, pairs.AsIterable());
        return Planner.Plan(pipeline.ToProto());
    }

    private View ViewWithPanes(params long[] windowEnds)
    {
        using var tables = new TableSet(1 << 20, _parts.Scratch);
        using var window = new ByteBuffer();
        using var marker = new ByteBuffer();
        var table = tables.Open([]);
        foreach (var end in windowEnds)
        {
            window.Clear();
            WindowCoder.WriteInterval(window, end - 1, end);
            SideInputKeys.WriteMarker(marker, end - 1, window.Span);
            table.Put(marker.Span, []);
        }

        var file = _parts.Files.Create();
        _sideInputFiles.Add(file);
        var runs = table.Save(file).Select(run => new FileRange { File = file.Path, Offset = run.Offset, Length = run.Length });
        return new View { Watermark = EventTime.Min, Runs = { runs } };
    }

    private TaskDefinition Define(TaskSpec spec)
    {
        spec.Stage = Reader.Id;
        return new TaskDefinition(new JobSpec { Plan = _plan }, spec);
    }

    private void RunRound(View view, List<Pair> input, int keyGroups = 1)
    {
        view.Channel = Reader.SideInputs[0].Channel;
        var report = RunTask(Define(new TaskSpec { Views = { view }, PushedBack = { _waiting } }), input, keyGroups);

        var merge = new PushbackMerge(_waiting, report.PushedBack);
        var mergeReports = new List<TaskReport>();
        foreach (var spec in merge.CreateTasks())
        {
            mergeReports.Add(new TaskReport());
            PushbackMerger.Run(Define(spec), _parts.Files, mergeReports[^1]);
        }

        _waiting = merge.Result(mergeReports);
        var files = _waiting.Select(part => part.Blocks.File).ToHashSet();
        _writtenFiles.UnionWith(files.Concat(report.PushedBack.Select(part => part.Blocks.File)));
        _mostFiles = Math.Max(_mostFiles, files.Count);
        _mostParts = Math.Max(_mostParts, _waiting.Count);
        _round++;
    }

    private TaskReport RunTask(TaskDefinition task, List<Pair> input, int keyGroups)
    {
        var report = new TaskReport();
        using var harnesses = new HarnessLeases(new InMemoryHarness(), CancellationToken.None);
        using var writer = new PushbackWriter(task.Coder, _parts.Files, report);
        var readiness = new SideInputReadiness(task, OpenSideInput.OpenAll(task, _parts.Files), harnesses);
        using var filter = new PushbackFilter(task, readiness, new PushbackReader(task.Spec, _parts.Files), writer, _parts.Drops);
        for (var keyGroup = 0; keyGroup < keyGroups; keyGroup++)
        {
            var elements = Shapes.Encode(input.Where(pair => pair.Key % keyGroups == keyGroup));
            _inputBytes += elements.Length;
            filter.RetryPushedBack(keyGroup, Release);
            Release(filter.FilterNew(elements, keyGroup));
        }

        _hold = filter.Hold;
        writer.Save();
        return report;

        void Release(ReadOnlySpan<byte> elements)
        {
            foreach (var element in task.Coder.In(elements))
            {
                _released.Add((_round, Shapes.Varints(element.Value).Single()));
            }
        }
    }

    private void AssertCheap(int maxParts)
    {
        var writtenBytes = _writtenFiles.Sum(name => _parts.Files.Open(name).Length);
        output.WriteLine($"{_mostFiles} files and {_mostParts} parts at most. {writtenBytes} bytes written for {_inputBytes} of input.");
        Assert.InRange(_mostFiles, 1, MaxFiles);
        Assert.InRange(_mostParts, 1, maxParts);
        Assert.InRange(writtenBytes, _inputBytes, MaxWritesOfElement * _inputBytes);
    }
}
