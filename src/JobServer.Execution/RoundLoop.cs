using JobServer.Execution.Checkpoints;
using JobServer.Execution.Rounds;
using JobServer.Execution.Updating;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Protocol;

namespace JobServer.Execution;

/// <summary>Runs and commits a job's rounds on one open engine, until the job ends. The <see cref="Coordinator"/> uses it once.</summary>
/// <remarks>
/// Each turn of the loop does this:
/// <code>
/// 1. Serve any savepoint or update that waits, and run a round if one is due.
/// 2. Decide whether the job ends here.
/// 3. Commit. This comes after 2, because the last commit takes a checkpoint whether or not one is due. It also
///    happens in a turn without a round, because a checkpoint can fall due while the job is idle.
/// 4. Fail the job if it has not ended and no round will ever be due.
/// 5. Sleep until a round, a checkpoint or the timeout is due, or until a drain or suspension is requested.
/// </code>
/// A round is never interrupted, except by cancellation. Drains, suspensions and timeouts act between rounds.
/// <para>
/// A round that fails has changed no state, so a stream backs off and takes the turn again. If the commit fails, the next
/// turn only commits, because the round after it may rely on the checkpoint.
/// </para>
/// </remarks>
/// <param name="deadline">The real time at which <see cref="StreamingSettings.Timeout"/> ends the job.</param>
internal sealed class RoundLoop(
    RoundContext context,
    RoundState initialState,
    Committer committer,
    JobControl control,
    StreamRetries retries,
    StateRequests requests,
    long deadline)
{
    private const int MaxStagesExplained = 20;

    private readonly RoundSchedule _schedule = new(context);
    private readonly AttemptSettler _settler = new(context);
    private readonly ReclamationSchedule _reclamation = new(context, initialState);

    private RoundState _state = initialState;
    private long _nextRound = EventTime.Min;
    private bool _hasUncommittedRound;

    /// <summary>What failed in this turn was its round, and not its commit.</summary>
    private bool _roundFailed;

    /// <summary>Workers may have read from the sources beyond what <see cref="_state"/> holds.</summary>
    private bool _sourcesReadAhead;

    private bool IsTimedOut => context.Now >= deadline && !control.DrainRequested;

    /// <exception cref="EngineLostException">The engine has gone.</exception>
    public async Task<RunOutcome> RunAsync(CancellationToken cancel)
    {
        while (true)
        {
            try
            {
                if (await TakeTurnAsync(cancel) is { } outcome)
                {
                    return outcome;
                }
            }
            catch (Exception e) when (e is FailureException || StreamRetries.MayPass(e))
            {
                if (!await TryBackOffAsync(e, cancel))
                {
                    throw;
                }
            }
        }
    }

    /// <returns>Null if the job goes on.</returns>
    private async Task<RunOutcome?> TakeTurnAsync(CancellationToken cancel)
    {
        if (_roundFailed)
        {
            // This frees the side input files that the failed round made.
            _roundFailed = false;
            await committer.CommitAsync(_state, isLast: false, cancel);
        }

        await _settler.SettleIfDueAsync(cancel);
        if (!_hasUncommittedRound)
        {
            await requests.ServeAsync(context, _state, _sourcesReadAhead, cancel);
        }

        // A request may come at any moment, so what this turn acts on is read once.
        var suspending = control.SuspendRequested;
        var timedOut = IsTimedOut;
        var stopping = suspending || timedOut || requests.WantSourcesStopped;

        // 1. Run a round.
        var startedAt = context.Now;
        if (ShouldRunRound(stopping, suspending))
        {
            await RunRoundAsync(stopsSources: stopping, cancel);
        }

        // 2 and 3. Decide whether the job ends, and commit.
        var outcome = OutcomeOf(suspending, timedOut);
        await committer.CommitAsync(_state, isLast: outcome is not null, cancel);
        if (_hasUncommittedRound)
        {
            _hasUncommittedRound = false;
            context.Tracker.RoundCommitted(millis: context.Now - startedAt);
            retries.Succeeded();
            context.Request.Restore.Predecessor?.RoundCommitted();
        }

        if (outcome is not null)
        {
            return outcome;
        }

        // 4. Fail rather than sleep for ever.
        if (_nextRound == EventTime.Never && !control.SuspendRequested && !IsTimedOut)
        {
            throw NoProgressFailure();
        }

        // 5. Sleep.
        await control.SleepAsync(WakeTime() - context.Now, cancel);
        return null;
    }

    private bool ShouldRunRound(bool stopping, bool suspending)
    {
        if (_hasUncommittedRound)
        {
            return false;
        }

        // A job that stops takes in what its sources have read, or DoFns that are fused with them would see it again on resuming.
        if (stopping && _sourcesReadAhead)
        {
            return true;
        }

        if (suspending)
        {
            return false;
        }

        var mustStartDrain = control.DrainRequested && !_state.Draining;
        return context.Now >= _nextRound || mustStartDrain;
    }

    private async Task RunRoundAsync(bool stopsSources, CancellationToken cancel)
    {
        var start = _schedule.Begin(_state, control.DrainRequested) with { StopsSources = stopsSources };
        RoundResult result;
        try
        {
            result = await new Round(context, start).RunAsync(cancel);
        }
        catch when (context.RetriesRounds)
        {
            context.Tracker.RoundFailed(_state);
            _roundFailed = true;

            // If a round that stops the sources fails, the job stops without it.
            _sourcesReadAhead &= !stopsSources;
            throw;
        }

        _state = result.State;
        _state.Metrics.Add(context.Tracker.RoundEnded());
        _hasUncommittedRound = true;
        _sourcesReadAhead = !stopsSources && _state.Stages.Any(stage => stage.Residuals.Any(residual => residual.Reader.Length > 0));
        committer.AddRound(result.Reports);
        _settler.AddRound(result.Reports);
        _nextRound = Math.Min(_schedule.NextDue(_state), _reclamation.NextDue(_state));
    }

    /// <returns>Null if the job goes on.</returns>
    private RunOutcome? OutcomeOf(bool suspending, bool timedOut)
    {
        if (RoundSchedule.IsFinished(_state))
        {
            return _state.Draining || control.DrainRequested ? RunOutcome.Drained : RunOutcome.Done;
        }

        if (_sourcesReadAhead)
        {
            return null;
        }

        if (suspending)
        {
            return RunOutcome.Suspended;
        }

        // Input that waits only for a checkpoint has been read in time, so it is processed first.
        if (timedOut && !_state.HasInputToMakeStable())
        {
            return RunOutcome.Done;
        }

        return null;
    }

    private long WakeTime()
    {
        if (control.SuspendRequested)
        {
            return context.Now;
        }

        var wakeAt = Math.Min(_nextRound, committer.NextCheckpointDue);

        // A drain runs to its end, however long that takes.
        return control.DrainRequested ? wakeAt : Math.Min(wakeAt, deadline);
    }

    /// <returns>False if the failure ends the job.</returns>
    private async Task<bool> TryBackOffAsync(Exception failure, CancellationToken cancel)
    {
        if (!context.RetriesRounds)
        {
            return false;
        }

        if (!await context.Engine.CheckAliveAsync(cancel))
        {
            throw new EngineLostException(failure as FailureException ?? new FailureException(Failure.Types.Kind.Lost, failure.Message));
        }

        if (!StreamRetries.MayPass(failure) || FailedBeforeReading(failure))
        {
            return false;
        }

        await committer.CleanUpAfterFailureAsync(_state, cancel);

        // A job that is about to stop has no use for the round, and an update that mends the failure must not wait for it.
        if (_roundFailed && (control.SuspendRequested || requests.AnyIsWaiting))
        {
            context.Log.Warn($"A round failed, so the job saves the state from before it. {failure.Message}");
            return true;
        }

        if (!retries.HasRetriesLeft)
        {
            retries.LogGivingUp();
            return false;
        }

        var remedy = _roundFailed ? "The round is tried again" : "The commit is tried again";
        await retries.BackOffAsync(failure, remedy, cancel);
        return true;
    }

    /// <summary>
    /// Whether the user's code failed in a new job before any source was read, as it does if a source's settings are wrong. Whoever
    /// submitted the job is still there, and wants to know. A user who has set a limit on retries gets them here too.
    /// </summary>
    private bool FailedBeforeReading(Exception failure)
    {
        if (failure is not FailureException { Failure.Kind: Failure.Types.Kind.UserCode } || context.Settings.MaxRetries is not null)
        {
            return false;
        }

        var isFirstRound = _state.Stages.All(stage => stage.InputWatermark == EventTime.Min);
        var stages = context.Tracker.Progress().Stages;
        var sourceHasRun = context.Plan.Stages.Any(stage => stage.Splittable is { Unbounded: true } && stages[stage.Id].Tasks > 0);
        return isFirstRound && !sourceHasRun;
    }

    private FailureException NoProgressFailure()
    {
        var heldStages = context.Tracker.Progress().Stages.Where(stage => stage.HeldBy.Length > 0).Take(MaxStagesExplained);
        var lines = heldStages.Select(
            stage => $"\n- '{stage.Name}' is held at {EventTime.Describe(stage.OutputWatermark)} by {stage.HeldBy}.");
        return FailureException.Fatal(
            $"The job can make no progress: no source has more to give, and no timer is due.{string.Concat(lines)}");
    }
}
