using JobServer.Execution.Rounds;
using JobServer.Execution.Tests.Worker;
using JobServer.Model.Plans;
using JobServer.Protocol;
using JobServer.Storage.Tables;
using JobServer.Worker.State;

namespace JobServer.Execution.Tests.Storage;

/// <summary>
/// Plays the rounds of one stage with one task, in which the coordinator's <see cref="StateFileCompaction"/> and the worker's
/// <see cref="KeyedState"/> together keep the stage's files few and mostly live.
/// </summary>
public sealed class StateFileTests : IDisposable
{
    private const int KeyGroups = 128;

    private readonly TaskParts _parts = new();
    private StageState _stage = new();

    private IEnumerable<FileRange> Runs => _stage.KeyGroups.SelectMany(group => group.Runs);

    private List<string> LiveFiles => [.. Runs.Select(run => run.File).Distinct()];

    private long BytesOfLiveFiles => LiveFiles.Sum(name => new FileInfo(Path.Combine(_parts.Store.Location, name)).Length);

    [Fact]
    public void A_small_run_of_an_idle_key_group_is_copied_out_of_a_large_file()
    {
        RunRound([0, 1], (id, table) => table.Put([1], new byte[id == 0 ? 1_000_000 : 10]));
        RunRound([0], (_, table) => table.Delete([1]));
        Assert.True(StateFileCompaction.IsDue(_stage));

        RunRound([], (_, _) => { });

        Assert.False(StateFileCompaction.IsDue(_stage));
        Assert.InRange(BytesOfLiveFiles, 1, 100);
        Assert.Equal(new byte[10], TableOf(1).Get([1]));
        Assert.Empty(Assert.Single(_stage.KeyGroups).FilesToLeave);
    }

    [Fact]
    public void A_file_of_unknown_length_is_left_once()
    {
        RunRound([0, 1], (_, table) => table.Put([1], [2]));
        var oldFile = Assert.Single(LiveFiles);
        _stage.KeyGroups[1].Runs[0].FileLength = 0;

        RunRound([], (_, _) => { });

        Assert.NotEqual(oldFile, Assert.Single(LiveFiles));
        Assert.False(StateFileCompaction.IsDue(_stage));
    }

    [Theory]
    [InlineData(1, 100)]
    [InlineData(8, 20_000)]
    public void Random_changes_leave_few_files_that_are_mostly_live_and_copy_little(int groupsPerRound, int maxValueBytes)
    {
        var random = new Random(1);
        var model = new Dictionary<(int Group, byte Key), byte[]>();
        var changedBytes = 0L;
        for (var round = 0; round < 400; round++)
        {
            var ids = Enumerable.Range(0, groupsPerRound).Select(_ => random.Next(KeyGroups)).Distinct().ToList();
            RunRound(ids, (id, table) =>
            {
                var key = (byte)random.Next(4);
                var value = new byte[random.Next(maxValueBytes)];
                random.NextBytes(value);
                table.Put([key], value);
                model[(id, key)] = value;
                changedBytes += value.Length;
            });

            // The rule for files acts a round late, and each run has a summary.
            var liveBytes = model.Values.Sum(value => value.Length + 64L);
            var slack = StateFileCompaction.MinBytesToFree + (8L * groupsPerRound * maxValueBytes);
            Assert.InRange(BytesOfLiveFiles, 1, (4 * liveBytes) + slack);
            Assert.InRange(LiveFiles.Count, 1, 90 + (liveBytes / (32 << 10)));
        }

        Assert.All(model, entry => Assert.Equal(entry.Value, TableOf(entry.Key.Group).Get([entry.Key.Key])));
        Assert.InRange(_parts.Store.List().Values.Sum(), changedBytes, 8 * changedBytes);
    }

    public void Dispose() => _parts.Dispose();

    private Table TableOf(int id) => new(_stage.KeyGroups.Single(group => group.Id == id).Runs.Select(_parts.Files.OpenStateRun));

    private void RunRound(List<int> withInput, Action<int, Table> change)
    {
        var toCompact = StateFileCompaction.SelectKeyGroups(_stage, KeyGroups, hasInput: withInput.Count > 0);
        var stored = _stage.KeyGroups.ToDictionary(group => group.Id);
        var changed = withInput.Select(id => stored.GetValueOrDefault(id) ?? DueTimes.EmptyKeyGroup(id));
        var spec = new TaskSpec { KeyGroups = { toCompact.UnionBy(changed, group => group.Id).OrderBy(group => group.Id) } };
        var report = new TaskReport();
        using (var state = new KeyedState(spec, _parts.Files, memory: 1 << 30, report))
        {
            foreach (var group in state.Groups.Where(group => withInput.Contains(group.Stored.Id)))
            {
                change(group.Stored.Id, group.Table);
            }

            state.Save(isFinished: _ => false);
        }

        var latest = report.KeyGroups.UnionBy(_stage.KeyGroups, group => group.Id);
        _stage = new StageState { KeyGroups = { latest.Where(group => group.Runs.Count > 0).OrderBy(group => group.Id) } };
    }
}
