using JobServer.Model;
using JobServer.Model.Plans;
using JobServer.Protocol;
using JobServer.Shuffle;
using JobServer.Storage;
using JobServer.Storage.Tables;
using JobServer.Worker.Files;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.State;

/// <summary>
/// The state of a task's key groups. The version it starts from is never changed, so a failed attempt leaves no trace.
/// Hold <see cref="Lock"/> to use it while a bundle is open, and never while writing to the harness.
/// </summary>
internal sealed class KeyedState : IDisposable
{
    private readonly Attempt _attempt;
    private readonly TableSet _tables;
    private readonly Dictionary<int, KeyGroupState> _byId = [];
    private readonly Dictionary<DataFile, string> _names = [];

    public KeyedState(Attempt attempt, long memory)
    {
        _attempt = attempt;
        _tables = new TableSet(memory, attempt.Scratch);
        Groups = [.. attempt.Spec.KeyGroups.Select(group => _byId[group.Id] = new KeyGroupState(group, _tables.Open(group.Runs.Select(OpenRun))))];
    }

    public Lock Lock { get; } = new();

    public IReadOnlyList<KeyGroupState> Groups { get; }

    public KeyGroupState Of(ReadOnlySpan<byte> key) => _byId.GetValueOrDefault(KeyHash.Group(key, _attempt.Spec.KeyGroupCount))
        ?? throw FailureException.Fatal("The harness used state or a timer under a key that it was not given. Is the key's coder deterministic?");

    /// <summary>Stores the changes as one file, and reports the new versions.</summary>
    /// <param name="isOver">Whether a group will never run again, so that nothing of it need be kept.</param>
    public void Save(Func<KeyGroupState, bool> isOver)
    {
        var name = StoreNames.New("state");
        var written = new List<SortedRun>();
        DataFile? file = null;
        try
        {
            foreach (var group in Groups)
            {
                if (isOver(group))
                {
                    _attempt.Report.KeyGroups.Add(KeyGroups.Empty(group.Stored.Id));
                }
                else if (group.Table.IsChanged)
                {
                    var version = group.Summarize();
                    file ??= DataFile.Create(_attempt.Scratch);
                    _names[file] = name;
                    var runs = group.Table.Save(file);
                    written.AddRange(runs.Where(run => run.File == file));
                    version.Runs.Add(runs.Select(run => new FileRange { File = _names[run.File], Offset = run.Offset, Length = run.Length }));
                    _attempt.Report.KeyGroups.Add(version);
                }
            }

            if (written.Count > 0)
            {
                _attempt.Host.Store.Upload(file!.Path, name);
                _attempt.Worker.Files.Keep(name, file, written);
                file = null;
            }
        }
        finally
        {
            file?.Dispose();
        }

        _attempt.Report.SpilledBytes += _tables.SpilledBytes;
    }

    public void Dispose() => _tables.Dispose();

    private SortedRun OpenRun(FileRange range)
    {
        var run = _attempt.Worker.Files.OpenRun(range, _attempt.Host.Store.Download);
        _names[run.File] = range.File;
        return run;
    }
}
