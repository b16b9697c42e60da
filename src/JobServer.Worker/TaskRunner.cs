using JobServer.Harness;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Protocol;
using JobServer.Shuffle;
using JobServer.Worker.Bundles;
using JobServer.Worker.Files;
using JobServer.Worker.Sources;
using JobServer.Worker.Tasks;

namespace JobServer.Worker;

/// <summary>
/// Runs one job's tasks in one worker, and is how an engine enters this project. It outlives the tasks, and keeps their
/// harnesses and files for the next ones. Any thread may call it.
/// </summary>
public sealed class TaskRunner : IAsyncDisposable
{
    /// <summary>How many restrictions of unbounded sources are read at once. Each has a thread here and one in the harness.</summary>
    private const int MaxReadersPerSlot = 128;

    private static readonly TimeSpan FinalizeTimeout = TimeSpan.FromMinutes(5);

    private readonly WorkerRuntime _runtime;
    private readonly JobSpec _job;
    private readonly IArtifactSource _artifacts;
    private readonly SharedResources _shared;
    private readonly ReaderRegistry _readers;
    private readonly UnsettledAttempts _unsettled;
    private readonly EnvironmentHistory _environments;

    /// <param name="harnesses">For tests: takes the place of the harnesses that the worker would start.</param>
    /// <param name="readerThreads">For tests: takes the place of the threads that read unbounded sources.</param>
    internal TaskRunner(
        WorkerRuntime runtime,
        JobSpec job,
        IArtifactSource artifacts,
        Action<WorkerEvent> events,
        IHarnessPool? harnesses = null,
        IReaderThreads? readerThreads = null)
    {
        _runtime = runtime;
        _job = job;
        _artifacts = artifacts;
        _environments = new EnvironmentHistory(id => events(new WorkerEvent { ConnectedEnvironment = id }));

        var log = JobLogger.ForEvents(LogSources.Worker, events, runtime.Time);
        var scratch = new ScratchSpace(runtime.Options.ScratchFolders);
        var splittableStages = job.Plan.Stages.Where(stage => stage.Kind == Stage.Types.Kind.Splittable);
        _shared = new SharedResources
        {
            Time = runtime.Time,
            Events = events,
            Log = log,
            Warnings = new OneTimeWarnings(log),
            Scratch = scratch,
            Files = new FileCache(scratch, runtime.Runs),
            Harnesses = harnesses ?? new LazyHarnessPool(CreateHarnessPool),
            RestrictionChannels = splittableStages.Select(stage => stage.InputChannel).ToHashSet(),
        };

        var maxReaders = MaxReadersPerSlot * runtime.Options.Slots;
        _readers = new ReaderRegistry(_shared, readerThreads ?? new ReaderThreads(maxReaders, runtime.Time), maxReaders);
        _unsettled = new UnsettledAttempts(_shared.Files);
    }

    /// <summary>For tests: what the worker keeps from task to task, which must not grow with a stream's age.</summary>
    internal (int UnsettledAttempts, int OpenReaders) Kept => (_unsettled.Count, _readers.OpenCount);

    /// <summary>Makes one attempt at a task. It blocks, so it needs a thread of its own.</summary>
    /// <exception cref="FailureException">The attempt failed.</exception>
    public TaskReport Run(TaskSpec spec, ITaskHost host, CancellationToken cancel)
    {
        _environments.AddConnectedElsewhere(spec.ConnectedEnvironments);
        var memory = _runtime.TaskStarted();
        try
        {
            using var attempt = new Attempt(new TaskDefinition(_job, spec), host, _shared, _readers, memory, cancel);
            return RunAndKeepLeftovers(attempt, spec.Step);
        }
        finally
        {
            _runtime.TaskEnded();
        }
    }

    /// <summary>
    /// Drops dead files and what attempts that did not count have left, and finalizes the bundles of those committed attempts
    /// that ran here.
    /// </summary>
    public async Task CommitAsync(Commit commit, CancellationToken cancel)
    {
        _shared.Files.DropDead(commit.DeadFiles);
        if (commit.Settlement is not null)
        {
            _unsettled.Settle(commit.Settlement);
            _readers.CloseOverdue();
        }

        foreach (var attempt in commit.Attempts)
        {
            await FinalizeAsync(_unsettled.TakeFinalizers(attempt), cancel);
        }
    }

    public async ValueTask DisposeAsync()
    {
        _readers.Dispose();
        await _shared.Harnesses.DisposeAsync();
        _shared.Files.Dispose();
        _shared.Scratch.Dispose();
    }

    private TaskReport RunAndKeepLeftovers(Attempt attempt, long step)
    {
        TaskReport? report = null;
        try
        {
            report = attempt.Run();
            return report;
        }
        finally
        {
            var mayCount = report is { ChangedSteps.Count: 0 };
            _unsettled.Add(attempt.Id, step, mayCount, attempt.Finalizers, attempt.UploadedFiles);
        }
    }

    private async Task FinalizeAsync(IReadOnlyList<BundleFinalizer> finalizers, CancellationToken cancel)
    {
        foreach (var finalizer in finalizers)
        {
            try
            {
                await finalizer.FinalizeAsync(cancel).WaitAsync(FinalizeTimeout, _runtime.Time, cancel);
            }
            catch (Exception e) when (e is FailureException or TimeoutException)
            {
                // Beam promises only a best effort, and the bundle's results are already committed.
                _shared.Log.Warn($"A bundle was committed, but its finalization failed: {e.Message}");
            }
        }
    }

    private IHarnessPool CreateHarnessPool(CancellationToken cancel)
    {
        var fnApi = _runtime.GetOrStartFnApi(cancel);
        var folder = _shared.Scratch.NewPath();
        return fnApi.CreatePool(_job, _artifacts, _runtime.Options.Slots, folder, SendLogLine, _runtime.Time, _environments);
    }

    private void SendLogLine(LogLine line) => _shared.Events(new WorkerEvent { Log = line });
}
