using JobServer.Execution.Checkpoints;
using JobServer.Execution.Rounds;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Protocol;

namespace JobServer.Execution.Updating;

/// <summary>
/// The savepoints and updates that wait for a job's round to end. Any thread may ask for one, and the <see cref="RoundLoop"/> serves them.
/// A request that fails never fails the job.
/// </summary>
internal sealed class StateRequests(JobControl control) : IRunningState
{
    private readonly Lock _lock = new();
    private readonly List<Request> _waiting = [];
    private bool _closed;
    private volatile bool _isHandedOver;

    /// <summary>The state after the latest committed round. It is null until the job has its first state.</summary>
    private volatile Snapshot? _latest;

    public bool IsHandedOver => _isHandedOver;

    public bool AnyIsWaiting
    {
        get
        {
            lock (_lock)
            {
                return _waiting.Count > 0;
            }
        }
    }

    /// <summary>Whether the next round should stop the sources, because an update waits for that.</summary>
    public bool WantSourcesStopped
    {
        get
        {
            lock (_lock)
            {
                return _waiting.Exists(request => request.Successor is not null);
            }
        }
    }

    public async Task<long> SaveAsync(string folder, CancellationToken cancel)
    {
        var result = await AskAsync(new Request(successor: null, folder, cancel));
        return result.Bytes;
    }

    public void CheckFit(Successor successor)
    {
        if (_latest is not { } latest)
        {
            return;
        }

        // Waiting elements come and go, so they are judged only when the job has stopped its sources.
        var state = latest.State.Clone();
        foreach (var stage in latest.Context.Plan.Stages.Where(stage => stage.Kind == Stage.Types.Kind.Elements))
        {
            state.Stages[stage.Id].PushedBack.Clear();
            state.Stages[stage.Id].Residuals.Clear();
        }

        ThrowUnlessFits(successor, latest with { State = state });
    }

    public async Task<DateTimeOffset> HandOverAsync(Successor successor, string? savepointFolder, CancellationToken cancel)
    {
        var result = await AskAsync(new Request(successor, savepointFolder, cancel));
        return result.StartedAt;
    }

    /// <summary>Serves the requests that can be served. After a hand-over, the job is asked to suspend and runs no further round.</summary>
    /// <param name="state">All its rounds must have been committed.</param>
    /// <param name="sourcesReadAhead">Workers may have read beyond the state. A successor would read that again.</param>
    public async Task ServeAsync(RoundContext context, RoundState state, bool sourcesReadAhead, CancellationToken cancel)
    {
        var snapshot = new Snapshot(context, state);
        _latest = snapshot;
        List<Request> requests;
        lock (_lock)
        {
            requests = [.. _waiting];
        }

        foreach (var request in requests)
        {
            if (request.Successor is not null && (sourcesReadAhead || ShouldFlushFirst(request, snapshot)))
            {
                // The loop runs a round that stops the sources, and must then come back without sleeping.
                control.WakeUp();
            }
            else if (TryRemove(request))
            {
                await ServeOneAsync(request, snapshot, cancel);
            }
        }
    }

    /// <summary>Fails the requests that wait, and all later ones, because the job has ended.</summary>
    public void Close()
    {
        lock (_lock)
        {
            _closed = true;
            _latest = null;
            _waiting.ForEach(request => request.Result.SetException(EndedFailure()));
            _waiting.Clear();
        }
    }

    private static FailureException EndedFailure() => FailureException.Fatal("The job stopped before its state could be saved.");

    private static void ThrowUnlessFits(Successor successor, Snapshot snapshot)
    {
        // Without its provenance's mapping, the manifest has the successor's mapping applied even if this job had the same one.
        var manifest = new Savepoints(snapshot.Context).ManifestOf(snapshot.State);
        manifest.Provenance.NameMapping = "";
        var compatibility = new CheckpointCompatibility(new PlanGraph(successor.Plan), successor.Restore);
        compatibility.RestoreFrom(manifest, $"the running job {snapshot.Context.Spec.JobId}, which goes on as it is");
    }

    /// <summary>
    /// Whether to run a round without reading the sources, because the successor has no place for elements that wait only for a
    /// checkpoint. Each such round takes them through at least one stage.
    /// </summary>
    private static bool ShouldFlushFirst(Request request, Snapshot snapshot)
    {
        if (!snapshot.State.HasInputToMakeStable() || request.Flushes >= snapshot.State.Stages.Count)
        {
            return false;
        }

        try
        {
            // Dropping them is not an answer, even if the user allows it.
            var strict = request.Successor!.Restore with { AllowNonRestoredState = false };
            ThrowUnlessFits(request.Successor with { Restore = strict }, snapshot);
            return false;
        }
        catch (FailureException)
        {
            request.Flushes++;
            return true;
        }
    }

    private async Task<Result> AskAsync(Request request)
    {
        lock (_lock)
        {
            if (_closed)
            {
                throw EndedFailure();
            }

            _waiting.Add(request);
        }

        control.EndBackOff();

        // A request that is being served cannot be withdrawn, since its caller must learn whether the job has handed over.
        await using var registration = request.Cancel.Register(() =>
        {
            if (TryRemove(request))
            {
                request.Result.SetCanceled(request.Cancel);
            }
        });
        return await request.Result.Task;
    }

    private bool TryRemove(Request request)
    {
        lock (_lock)
        {
            return _waiting.Remove(request);
        }
    }

    private async Task ServeOneAsync(Request request, Snapshot snapshot, CancellationToken jobCancel)
    {
        using var cancel = CancellationTokenSource.CreateLinkedTokenSource(request.Cancel, jobCancel);
        try
        {
            request.Result.SetResult(await ExecuteAsync(request, snapshot, cancel.Token));
        }
        catch (OperationCanceledException) when (!request.Cancel.IsCancellationRequested)
        {
            request.Result.SetException(EndedFailure());
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException or ArgumentException)
        {
            request.Result.SetException(FailureException.Fatal($"The job's state could not be saved, and the job goes on: {e.Message}", e));
        }
        catch (Exception e)
        {
            request.Result.SetException(e);
        }
    }

    private async Task<Result> ExecuteAsync(Request request, Snapshot snapshot, CancellationToken cancel)
    {
        var context = snapshot.Context;
        if (control.DrainRequested || snapshot.State.Draining)
        {
            throw FailureException.Fatal($"The job {context.Spec.JobId} is draining, so no other job could go on from its state.");
        }

        if (request.Successor is not null)
        {
            if (control.SuspendRequested)
            {
                throw FailureException.Fatal($"The job {context.Spec.JobId} is already stopping, so it cannot be updated.");
            }

            ThrowUnlessFits(request.Successor, snapshot);
        }

        var startedAt = context.Time.GetUtcNow();
        var bytes = 0L;
        if (request.Folder is not null)
        {
            bytes = await new Savepoints(context).WriteAsync(snapshot.State, request.Folder, cancel);
        }

        if (request.Successor is not null)
        {
            context.Log.Info($"The job stops, and {request.Successor.JobId} takes over its state.");
            _isHandedOver = true;
            control.RequestSuspend();
        }

        return new Result(startedAt, bytes);
    }

    private sealed record Snapshot(RoundContext Context, RoundState State);

    private sealed record Result(DateTimeOffset StartedAt, long Bytes);

    /// <summary>A savepoint if it has a folder, and a hand-over if it has a successor. It may be both.</summary>
    private sealed class Request(Successor? successor, string? folder, CancellationToken cancel)
    {
        public Successor? Successor => successor;

        public string? Folder => folder;

        public CancellationToken Cancel => cancel;

        public TaskCompletionSource<Result> Result { get; } = new(TaskCreationOptions.RunContinuationsAsynchronously);

        public int Flushes { get; set; }
    }
}
