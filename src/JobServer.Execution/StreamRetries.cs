using JobServer.Execution.Tracking;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Protocol;
using Microsoft.Extensions.Logging;

namespace JobServer.Execution;

/// <summary>
/// Decides whether a stream tries again after a failure, and waits until it should. This comes on top of the engine's own
/// retries of a task, which follow each other at once. Only the <see cref="Coordinator"/> and its loop call it.
/// </summary>
internal sealed class StreamRetries(ExecutionRequest request, JobControl control, ProgressTracker tracker, ILogger log)
{
    /// <summary>With the default delays, these take about five minutes.</summary>
    private const int DefaultLimitWithoutCheckpoints = 10;

    /// <summary>More would overflow the delay, which has reached its maximum long before.</summary>
    private const int MaxDoublings = 30;

    private const long MaxDoubledDelayMillis = 60_000;

    private readonly int _limit = LimitOf(request);
    private int _failuresInARow;

    /// <summary>
    /// How many times in a row the job may try again. A job that takes checkpoints is meant to be left alone, so as on
    /// Flink it has no limit. A job with no unbounded source is a batch job or a test, whose owner waits for the outcome.
    /// </summary>
    public static int LimitOf(ExecutionRequest request)
    {
        var settings = request.Streaming;
        var plan = request.Spec.Plan;
        if (settings.MaxRetries is { } chosen && (plan.Unbounded || settings.RealTime))
        {
            return chosen;
        }

        var hasUnboundedSource = plan.Stages.Any(stage => stage.Splittable is { Unbounded: true });
        if (!hasUnboundedSource || plan.TestStreams.Count > 0)
        {
            return 0;
        }

        return settings.CheckpointDir is null ? DefaultLimitWithoutCheckpoints : int.MaxValue;
    }

    /// <summary>Whether the cause of a failure may go away by itself.</summary>
    public static bool MayPass(Exception e) =>
        e is FailureException { Failure.Kind: not Failure.Types.Kind.Fatal } or IOException or UnauthorizedAccessException;

    public bool HasRetriesLeft => _failuresInARow < _limit;

    /// <summary>Reports a failure, and waits until the next try. A suspension, savepoint or update cuts the wait short.</summary>
    /// <param name="remedy">What happens after the wait, such as "The round is tried again".</param>
    public async Task BackOffAsync(Exception failure, string remedy, CancellationToken cancel)
    {
        var delayMillis = NextDelayMillis();
        _failuresInARow++;
        var ofLimit = _limit == int.MaxValue ? "" : $" of {_limit}";
        log.Warn($"{remedy} in {delayMillis / 1000.0:0.###} s, for retry {_failuresInARow}{ofLimit}. {failure.Message}");
        tracker.Retrying();
        await control.BackOffAsync(delayMillis, cancel);
    }

    /// <summary>Notes that a round has been committed, so that the next failure counts as the first.</summary>
    public void Succeeded()
    {
        if (_failuresInARow == 0)
        {
            return;
        }

        log.Info($"The job has recovered, at retry {_failuresInARow}.");
        _failuresInARow = 0;
        tracker.Recovered();
    }

    /// <summary>Says why a failure that may pass ends the job all the same, if the job has tried again.</summary>
    public void LogGivingUp()
    {
        if (_failuresInARow > 0)
        {
            log.Warn($"The job has used all its {_limit} retries in a row. The option number_of_execution_retries sets that limit.");
        }
    }

    private long NextDelayMillis()
    {
        var first = (long)request.Streaming.RetryDelay.TotalMilliseconds;
        var doubled = first << Math.Min(_failuresInARow, MaxDoublings);
        return Math.Max(first, Math.Min(doubled, MaxDoubledDelayMillis));
    }
}
