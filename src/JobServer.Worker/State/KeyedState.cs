using JobServer.Model;
using JobServer.Model.Plans;
using JobServer.Protocol;
using JobServer.Shuffle;
using JobServer.Storage;
using JobServer.Storage.Tables;
using JobServer.Worker.Files;

namespace JobServer.Worker.State;

/// <summary>
/// The state of a task's key groups. The version that it starts from is never changed, so a failed attempt leaves no trace.
/// </summary>
/// <remarks>
/// The tables are not thread-safe. While a stateful DoFn's bundle is open, the Fn API's threads use them for its state and
/// timers, so every user must hold <see cref="Lock"/>. Never write to the harness while holding it: the write may wait for the
/// harness, which may be waiting for a state request that needs the lock.
/// </remarks>
internal sealed class KeyedState : IDisposable
{
    private readonly int _keyGroupCount;
    private readonly TaskFiles _files;
    private readonly TaskReport _report;
    private readonly TableSet _tables;
    private readonly List<KeyGroupState> _groups = [];
    private readonly Dictionary<int, KeyGroupState> _groupsById = [];

    /// <summary>For each local file that holds runs, its name in the job's store.</summary>
    private readonly Dictionary<DataFile, string> _storeNames = [];

    /// <param name="memory">Bytes for changes. Beyond that they are spilled.</param>
    /// <param name="report">Where <see cref="Save"/> lists the new versions.</param>
    public KeyedState(TaskSpec spec, TaskFiles files, long memory, TaskReport report)
    {
        _keyGroupCount = spec.KeyGroupCount;
        _files = files;
        _report = report;
        _tables = new TableSet(memory, files.Scratch);
        foreach (var stored in spec.KeyGroups)
        {
            var group = new KeyGroupState(stored, OpenTable(stored));
            _groups.Add(group);
            _groupsById[stored.Id] = group;
        }
    }

    public Lock Lock { get; } = new();

    /// <summary>The task's key groups, in ascending order.</summary>
    public IReadOnlyList<KeyGroupState> Groups => _groups;

    public KeyGroupState GroupOf(ReadOnlySpan<byte> key)
    {
        if (!_groupsById.TryGetValue(KeyHash.Group(key, _keyGroupCount), out var group))
        {
            throw FailureException.Fatal(
                "The harness used state or a timer under a key that it was not given. Is the key's coder deterministic?");
        }

        return group;
    }

    /// <summary>
    /// Stores the changes of all groups as one file, and reports their new versions. The runs that lie in a group's
    /// <see cref="KeyGroup.FilesToLeave"/> are copied to that file too.
    /// </summary>
    /// <param name="isFinished">Whether a group will never run again, so that nothing of it need be kept.</param>
    public void Save(Func<KeyGroupState, bool> isFinished)
    {
        var name = StoreNames.New("state");
        var newRuns = new List<SortedRun>();
        DataFile? file = null;
        try
        {
            foreach (var group in _groups)
            {
                if (isFinished(group))
                {
                    _report.KeyGroups.Add(DueTimes.EmptyKeyGroup(group.Stored.Id));
                }
                else if (group.Table.IsChanged || group.Stored.FilesToLeave.Count > 0)
                {
                    file ??= _files.Create();
                    _storeNames[file] = name;
                    _report.KeyGroups.Add(SaveGroup(group, file, newRuns));
                }
            }

            // If the changes only deleted entries, there may be no new run, and so nothing to upload.
            if (file is not null && newRuns.Count > 0)
            {
                RecordLength(name, file.Length);
                _files.Upload(file, name, newRuns);
                file = null;
            }
        }
        finally
        {
            file?.Dispose();
        }

        _report.SpilledBytes += _tables.SpilledBytes;
    }

    public void Dispose() => _tables.Dispose();

    private Table OpenTable(KeyGroup stored)
    {
        var runs = new List<SortedRun>();
        foreach (var range in stored.Runs)
        {
            var run = _files.OpenStateRun(range);
            _storeNames[run.File] = range.File;
            runs.Add(run);
        }

        return _tables.Open(runs);
    }

    /// <summary>Appends a group's changes to the file, and adds the runs that this makes to <paramref name="newRuns"/>.</summary>
    /// <returns>The group's new version, which may still include older runs in other files.</returns>
    private KeyGroup SaveGroup(KeyGroupState group, DataFile file, List<SortedRun> newRuns)
    {
        var version = group.Summarize();
        foreach (var saved in group.Table.Save(file))
        {
            var mustMove = group.Stored.FilesToLeave.Contains(_storeNames[saved.File]);
            var run = mustMove ? saved.CopyTo(file) : saved;
            version.Runs.Add(new FileRange
            {
                File = _storeNames[run.File],
                Offset = run.Offset,
                Length = run.Length,
                FileLength = run.File.Length,
            });
            if (run.File == file)
            {
                newRuns.Add(run);
            }
        }

        return version;
    }

    /// <summary>The new file's length is known only once the last group has been appended to it.</summary>
    private void RecordLength(string name, long length)
    {
        foreach (var range in _report.KeyGroups.SelectMany(version => version.Runs).Where(range => range.File == name))
        {
            range.FileLength = length;
        }
    }
}
