using System.Collections.Concurrent;
using JobServer.Harness;
using JobServer.Model.Logging;
using JobServer.Protocol;
using JobServer.Shuffle;
using JobServer.Worker.Files;
using JobServer.Worker.Tasks;
using Microsoft.Extensions.Logging;

namespace JobServer.Worker;

/// <summary>One job in one worker. It outlives the job's tasks, and keeps their harnesses and files.</summary>
public sealed class TaskRunner : IAsyncDisposable
{
    private static readonly TimeSpan FinalizeTimeout = TimeSpan.FromMinutes(5);

    private readonly IArtifactSource _artifacts;
    private readonly ConcurrentDictionary<string, List<Func<CancellationToken, Task>>> _finalizers = new();
    private readonly ConcurrentDictionary<string, bool> _warned = new();
    private readonly Lock _lock = new();
    private IHarnessPool? _harnesses;
    private bool _disposed;

    /// <param name="harnesses">Takes the place of the harnesses that the worker would start.</param>
    internal TaskRunner(WorkerRuntime runtime, JobSpec job, IArtifactSource artifacts, Action<WorkerEvent> events, IHarnessPool? harnesses = null)
    {
        _harnesses = harnesses;
        (Runtime, Job, _artifacts, Events) = (runtime, job, artifacts, events);
        Log = JobLogger.ForEvents(LogSources.Worker, events, runtime.Time);
        Scratch = new ScratchSpace(runtime.Options.ScratchFolders);
        Files = new FileCache(Scratch, runtime.Runs);
        SplittableInputs = [.. job.Plan.Stages.Where(stage => stage.Kind == Stage.Types.Kind.Splittable).Select(stage => stage.InputChannel)];
    }

    internal WorkerRuntime Runtime { get; }

    internal JobSpec Job { get; }

    internal Action<WorkerEvent> Events { get; }

    internal ILogger Log { get; }

    internal ScratchSpace Scratch { get; }

    internal FileCache Files { get; }

    /// <summary>The channels that carry restrictions.</summary>
    internal HashSet<int> SplittableInputs { get; }

    /// <summary>Makes one attempt at a task. It blocks, so it needs a thread of its own.</summary>
    /// <exception cref="Model.FailureException">The attempt failed.</exception>
    public TaskReport Run(TaskSpec spec, ITaskHost host, CancellationToken cancel)
    {
        using var attempt = new Attempt(this, spec, host, cancel);
        var report = AttemptRunner.Run(attempt);
        if (report.NeedsFinalization)
        {
            _finalizers[report.Attempt] = attempt.Finalizers;
        }

        return report;
    }

    /// <summary>Finalizes the bundles of those committed attempts that ran here, and drops dead files.</summary>
    public async Task CommitAsync(Commit commit, CancellationToken cancel)
    {
        Files.Drop(commit.DeadFiles);
        foreach (var finalize in commit.Attempts.SelectMany(attempt => _finalizers.TryRemove(attempt, out var calls) ? calls : []))
        {
            try
            {
                await finalize(cancel).WaitAsync(FinalizeTimeout, Runtime.Time, cancel);
            }
            catch (Exception e) when (e is Model.FailureException or TimeoutException)
            {
                // Beam promises only a best effort: the bundle's results are already committed.
                Log.Warn($"A bundle was committed, but its finalization failed: {e.Message}");
            }
        }
    }

    public async ValueTask DisposeAsync()
    {
        lock (_lock)
        {
            _disposed = true;
        }

        if (_harnesses is not null)
        {
            await _harnesses.DisposeAsync();
        }

        Files.Dispose();
        Scratch.Dispose();
    }

    internal IHarness Lease(string environmentId, CancellationToken cancel)
    {
        lock (_lock)
        {
            ObjectDisposedException.ThrowIf(_disposed, this);
            _harnesses ??= Runtime.FnApi(cancel).CreatePool(
                Job, _artifacts, Runtime.Options.Slots, Scratch.NewPath(), line => Events(new WorkerEvent { Log = line }), Runtime.Time);
        }

        return _harnesses.Lease(environmentId, cancel);
    }

    internal void WarnOnce(string subject, string text)
    {
        if (_warned.TryAdd(subject, true))
        {
            Log.Warn(text);
        }
    }
}
