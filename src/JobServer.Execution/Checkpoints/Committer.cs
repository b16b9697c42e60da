using JobServer.Execution.Rounds;
using JobServer.Model;
using JobServer.Protocol;

namespace JobServer.Execution.Checkpoints;

/// <summary>Makes rounds count: takes checkpoints when they are due, has bundles finalized after them, and lets go of dead files.</summary>
/// <param name="folder">Null if the job has none, in which case a round is as durable as it gets once it has run.</param>
internal sealed class Committer(RoundContext job, CheckpointFolder? folder, Cleanup cleanup, RoundState initial)
{
    private readonly List<string> _toFinalize = [];
    private HashSet<string> _files = StateFiles.Names(initial);
    private long _lastCheckpoint = EventTime.Min;
    private bool _unsaved;

    /// <summary>The real time at which <see cref="CommitAsync"/> should be called, even if no round has run.</summary>
    public long NextDue => _unsaved ? _lastCheckpoint + (long)job.Settings.CheckpointInterval.TotalMilliseconds : EventTime.Never;

    /// <param name="reports">Of the round that has just run, or null if none has.</param>
    /// <param name="last">The job is about to end.</param>
    public async Task CommitAsync(RoundState state, List<TaskReport>? reports, bool last, CancellationToken cancel)
    {
        _unsaved |= reports is not null;
        _toFinalize.AddRange(reports?.Where(report => report.NeedsFinalization).Select(report => report.Attempt) ?? []);
        var commit = new Commit();
        var awaitsStability = state.HasInputToMakeStable();
        if (_unsaved && (folder is null || last || awaitsStability || job.Now >= NextDue))
        {
            if (folder is not null)
            {
                await Scheduling.RunAsync(() => folder.Save(state));
            }

            (_lastCheckpoint, _unsaved) = (job.Now, false);
            commit.Attempts.Add(_toFinalize);
            _toFinalize.Clear();
        }

        _files.UnionWith(reports?.SelectMany(report => report.GroupFiles) ?? []);
        var live = StateFiles.Names(state);
        commit.DeadFiles.Add(last ? [] : _files.Union(job.Views.Names).Except(live));
        _files = live;
        if (commit.Attempts.Count + commit.DeadFiles.Count > 0)
        {
            await job.Engine.CommitAsync(commit, cancel);
        }

        // A checkpoint folder removes its own files, once no checkpoint names them.
        if (folder is null)
        {
            foreach (var name in commit.DeadFiles.Where(name => job.Views.PathOf(name) is null))
            {
                cleanup.Run($"An old file in {job.Engine.Store.Location}", () => job.Engine.Store.Delete(name));
            }
        }

        cleanup.Run("An old file of a side input", () => job.Views.Drop(commit.DeadFiles));
    }
}
