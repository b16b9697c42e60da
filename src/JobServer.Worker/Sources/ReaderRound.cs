using JobServer.Protocol;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Sources;

/// <summary>
/// Takes what the readers of one task's restrictions have for this round, and makes it the attempt's own. Only the task's thread
/// calls it, once.
/// </summary>
/// <remarks>
/// All the readers are visited first, so their bundles run side by side. The task then waits for those that should end soon.
/// Once any reader has output, the rest get only a short grace, so that a restriction which blocks does not delay the others.
/// </remarks>
internal sealed class ReaderRound(ReaderRegistry registry, TaskOutput output, AttemptReporter reporter, CancellationToken cancel)
{
    /// <summary>The readers that are checked out.</summary>
    private readonly List<RestrictionReader> _readers = [];
    private readonly List<Residual> _residuals = [];

    /// <returns>What is left of the restrictions.</returns>
    public List<Residual> Run(IReadOnlyList<Residual> restrictions, ReadRequest request)
    {
        try
        {
            var visits = Visit(restrictions, request);
            Wait(visits, request);
            ThrowIfAnyFailed();
            while (_readers.Count > 0)
            {
                TakeResultsOfLastReader(request);
            }
        }
        finally
        {
            CheckInAfterFailure(request);
        }

        _residuals.Reverse();
        return _residuals;
    }

    private List<ReaderVisit> Visit(IReadOnlyList<Residual> restrictions, ReadRequest request)
    {
        var toVisit = new List<Residual>();
        foreach (var restriction in restrictions)
        {
            var reader = registry.CheckOut(restriction.Reader);
            if (reader is null && request.StopsReading)
            {
                _residuals.Add(restriction);
                continue;
            }

            var id = restriction.Reader.Length > 0 ? restriction.Reader : ReaderRegistry.NewReaderId();
            _readers.Add(reader ?? registry.Open(request.Task.Stage, id));
            toVisit.Add(restriction);
        }

        if (!request.StopsReading)
        {
            foreach (var reader in _readers)
            {
                reader.LeaseHarness(cancel);
            }
        }

        var visits = new List<ReaderVisit>();
        foreach (var (reader, restriction) in _readers.Zip(toVisit))
        {
            visits.Add(reader.Visit(restriction, request));
        }

        return visits;
    }

    private void Wait(List<ReaderVisit> visits, ReadRequest request)
    {
        if (visits.Count == 0)
        {
            return;
        }

        var limits = request.Limits;
        var allReady = Task.WhenAll(visits.Select(visit => visit.Ready));
        registry.Threads.Wait(allReady, limits.Grace, cancel);
        if (limits.Interval > limits.Grace)
        {
            // While there is nothing to pass on, waiting delays nothing.
            var readyOrOutput = Task.WhenAny(visits.Select(visit => visit.HasOutput).Append(allReady));
            registry.Threads.Wait(readyOrOutput, limits.Interval - limits.Grace, cancel);
        }

        var mustBeIdle = visits.Where(visit => visit.WaitsUntilIdle).Select(visit => visit.Ready);
        registry.Threads.Wait(Task.WhenAll(mustBeIdle), Timeout.InfiniteTimeSpan, cancel);
    }

    /// <summary>Every failure is taken, so that a harness that dies under many restrictions costs the task one attempt.</summary>
    private void ThrowIfAnyFailed()
    {
        ReaderFailure? first = null;
        foreach (var reader in _readers)
        {
            if (reader.TakeFailure() is { } failure)
            {
                reporter.AddMetrics(failure.Metrics);
                first ??= failure;
            }
        }

        first?.Cause.Throw();
    }

    private void TakeResultsOfLastReader(ReadRequest request)
    {
        var reader = _readers[^1];
        using var results = reader.Take();
        results.Output.CopyTo(output.Write);
        reporter.AddMetrics(results.Metrics.ToInfos());
        foreach (var finalizer in results.Finalizers)
        {
            reporter.AddFinalizer(finalizer);
        }

        results.Finalizers.Clear();
        _readers.RemoveAt(_readers.Count - 1);
        if (results.Residuals.Count == 0 || request.Task.Spec.Draining)
        {
            registry.Close(reader);
        }
        else
        {
            var delayMillis = Math.Max(results.Residuals[0].ResumeDelayMillis, request.Task.Spec.CheckpointAfterMillis);
            registry.CheckIn(reader, delayMillis);
        }

        foreach (var (index, residual) in results.Residuals.Index())
        {
            var named = residual.Clone();
            named.Reader = index == 0 ? reader.Id : ReaderRegistry.NewReaderId();
            _residuals.Add(named);
        }
    }

    /// <summary>The readers keep what they have read and their connections, for the next attempt.</summary>
    private void CheckInAfterFailure(ReadRequest request)
    {
        foreach (var reader in _readers)
        {
            if (request.Task.Stage.SideInputs.Count > 0)
            {
                reader.Discard();
            }

            registry.CheckIn(reader, request.Task.Spec.CheckpointAfterMillis);
        }
    }
}
