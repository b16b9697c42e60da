using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Protocol;

namespace JobServer.Execution.Rounds;

/// <summary>
/// Runs one round for the <see cref="Coordinator"/>: each stage once its inputs are complete, and independent stages
/// concurrently. Its result never mixes the output of two attempts of one task.
/// </summary>
/// <remarks>
/// <code>
/// 1. Start every stage and side input that has no result yet. Each first waits for the stages that write its inputs.
/// 2. Wait until all have ended. A failure cancels the rest and fails the round, unless it is a ChangedInputException.
/// 3. If any found that its input had changed, forget the results that are out of date (see Recover), and go to 1.
/// 4. Put the stages' states together into the job's next state, and release all the round's output.
/// </code>
/// Running a stage again is safe because a stage never changes the state that the round started from, and because its
/// new state, metrics and bundle finalizations count only once item 4 is reached.
/// <para>
/// Only <see cref="RunAsync"/> and what it calls directly use the collections below. A running stage is given what it
/// needs when it starts, and touches only <see cref="_unreadChannels"/>, which it changes atomically.
/// </para>
/// </remarks>
internal sealed class Round(RoundContext context, RoundStart start)
{
    private const int MaxRecoveries = 100;

    /// <summary>By stage: its run, or null if it has yet to be started.</summary>
    private readonly Task<StageOutcome>?[] _stageRuns = new Task<StageOutcome>?[context.Plan.Stages.Count];

    /// <summary>By channel: the update of each side input that has been started.</summary>
    private readonly Dictionary<int, Task<View>> _viewUpdates = [];

    /// <summary>By stage: a step whose current output the stage takes over, in place of running those tasks again.</summary>
    private readonly Dictionary<int, long> _stepsToAdopt = [];

    /// <summary>By stage: how many of the channels that it writes have yet to be read.</summary>
    private readonly int[] _unreadChannels = [.. context.Graph.Outputs.Select(channels => channels.Count)];
    private int _recoveries;

    /// <returns>The round's result. If this throws, it has released all the round's output.</returns>
    public async Task<RoundResult> RunAsync(CancellationToken cancel)
    {
        try
        {
            var changedSteps = await RunUnfinishedAsync(cancel);
            while (changedSteps.Count > 0)
            {
                Recover(changedSteps);
                _recoveries++;
                changedSteps = await RunUnfinishedAsync(cancel);
            }

            return Finish();
        }
        catch
        {
            ReleaseAfterFailure();
            throw;
        }
    }

    private static bool IsChangedInput(Exception e) => e is ChangedInputException;

    /// <summary>Items 1 and 2 of the round's flow.</summary>
    /// <returns>The steps whose output turned out to have changed. If there are none, everything has succeeded.</returns>
    private async Task<HashSet<long>> RunUnfinishedAsync(CancellationToken cancel)
    {
        using var scope = new FailFastScope(cancel);

        // Stages are in dependency order, so the writers of a stage's inputs are started before it is.
        foreach (var stage in context.Plan.Stages)
        {
            _stageRuns[stage.Id] ??= StartStage(stage, scope);
        }

        List<Task> all = [.. _stageRuns.OfType<Task>()];
        foreach (var view in context.Graph.Views)
        {
            all.Add(GetOrStartViewUpdate(view.Id, scope));
        }

        await Scheduling.WaitUntilEndedAsync(Task.WhenAll(all));
        scope.ThrowIfFailed();

        var changedSteps = new HashSet<long>();
        foreach (var task in all)
        {
            if (task.Exception?.InnerException is ChangedInputException changed)
            {
                changedSteps.UnionWith(changed.Steps);
            }
        }

        return changedSteps;
    }

    /// <summary>
    /// Forgets each result that rests on output which has changed, so that it is computed again. Nothing is running.
    /// </summary>
    /// <remarks>
    /// Spark computes lost shuffle output again without notice, and user code may give other bytes the second time. The
    /// old output is gone for good, so the new output is adopted, and whatever was derived from the old runs again.
    /// <code>
    /// Read (step 1) --> Parse (steps 2 and 3) --+--> Archive (step 4)
    ///                                           +--> Sum (step 5) --> Write
    ///
    /// 1. Parse has run as step 2, and as step 3 for work that step 2 handed off. Archive has read both and finished.
    /// 2. An executor dies with part of step 2's output. When a task of Sum asks for that part, Spark runs the task
    ///    of Parse again. Parse is not deterministic, so some elements differ or go to other buckets.
    /// 3. The task of Sum compares the blocks that it read with the checksums and counts that step 2 first reported
    ///    (ReadTally). They differ, so its report has changed_steps = [2].
    /// 4. StepRunner releases step 5 and throws ChangedInputException. Write, which waits for Sum, fails with it too.
    /// 5. This method gets {2}, and goes through the stages in dependency order:
    ///      Read     is kept.
    ///      Parse    is case C. It will adopt step 2, and step 3 is released. Its output channels are stale.
    ///      Archive  is case B. It noticed nothing, but it read the old output, so step 4 is released.
    ///      Sum      is case A, and so is Write.
    /// 6. Parse runs again. It rereads the reports of step 2, which describe the new output, and runs whatever those
    ///    attempts handed off or left as residuals. Archive, Sum and Write then run from the beginning.
    /// </code>
    /// For a side input, <see cref="SideInputFiles"/> makes the comparison of item 3 while it builds the index.
    /// </remarks>
    private void Recover(HashSet<long> changedSteps)
    {
        // A channel is stale if one of its writers runs again. Dependency order carries that downstream in one pass.
        var staleChannels = new HashSet<int>();
        _stepsToAdopt.Clear();
        foreach (var stage in context.Plan.Stages)
        {
            var run = _stageRuns[stage.Id]!;
            if (!run.IsCompletedSuccessfully)
            {
                // Case A. The stage, or one before it, noticed the change. A run that fails releases its own steps.
                ForgetStage(stage, staleChannels);
                continue;
            }

            var steps = run.Result.Steps;
            var mainInputIsStale = staleChannels.Contains(stage.InputChannel);
            var sideInputIsStale = PlanGraph.ViewsOf(stage).Any(staleChannels.Contains);
            if (mainInputIsStale || sideInputIsStale)
            {
                // Case B. The stage finished, but on input that no longer counts.
                context.Engine.ReleaseAll(steps);
                ForgetStage(stage, staleChannels);
            }
            else if (steps.Any(step => changedSteps.Contains(step.Id)))
            {
                // Case C. The stage's input still counts, but its output changed. Only the first step can be adopted.
                // The later ones did what its old attempts left over, and its new attempts may leave something else.
                WarnOrGiveUp(stage);
                _stepsToAdopt[stage.Id] = steps[0].Id;
                context.Engine.ReleaseAll(steps.Skip(1));
                ForgetStage(stage, staleChannels);
            }
        }

        ForgetStaleViews(staleChannels);
    }

    private void ForgetStage(Stage stage, HashSet<int> staleChannels)
    {
        _stageRuns[stage.Id] = null;
        staleChannels.UnionWith(context.Graph.Outputs[stage.Id]);
    }

    private void ForgetStaleViews(HashSet<int> staleChannels)
    {
        foreach (var (channel, update) in _viewUpdates.ToList())
        {
            if (staleChannels.Contains(channel) || !update.IsCompletedSuccessfully)
            {
                _viewUpdates.Remove(channel);
            }
        }
    }

    private void WarnOrGiveUp(Stage changedStage)
    {
        var text = $"Output of '{changedStage.Name}' was lost, and came out differently when it was computed again.";
        if (_recoveries >= MaxRecoveries)
        {
            throw new FailureException(
                Failure.Types.Kind.Lost,
                $"{text} That has happened {_recoveries} times in one round: the cluster keeps losing executors.");
        }

        context.Log.Warn($"{text} The stages that depend on it run again.");
    }

    /// <summary>A stream goes on after a failure. A stage that failed has released its own steps.</summary>
    private void ReleaseAfterFailure()
    {
        foreach (var run in _stageRuns)
        {
            if (run is { IsCompletedSuccessfully: true })
            {
                context.Engine.ReleaseAll(run.Result.Steps);
            }
        }

        foreach (var step in _stepsToAdopt.Values)
        {
            context.Engine.Release(step);
        }
    }

    /// <summary>Item 4 of the round's flow.</summary>
    private RoundResult Finish()
    {
        var state = new RoundState
        {
            KeyGroupCount = start.State.KeyGroupCount,
            TestStreamPositions = { start.State.TestStreamPositions },
            TestStreamMillis = start.State.TestStreamMillis,
            Draining = start.State.Draining,
        };
        foreach (var (channel, update) in _viewUpdates)
        {
            state.Views[channel] = update.Result;
        }

        var reports = new List<TaskReport>();
        foreach (var run in _stageRuns)
        {
            var outcome = run!.Result;
            state.Stages.Add(outcome.State);
            reports.AddRange(outcome.Reports);
            context.Engine.ReleaseAll(outcome.Steps);
        }

        return new RoundResult(state, reports);
    }

    private Task<StageOutcome> StartStage(Stage stage, FailFastScope scope)
    {
        var views = new List<Task<View>>();
        foreach (var channel in PlanGraph.ViewsOf(stage))
        {
            views.Add(GetOrStartViewUpdate(channel, scope));
        }

        long? stepToAdopt = _stepsToAdopt.TryGetValue(stage.Id, out var step) ? step : null;
        var run = RunStageAsync(stage, WritersOf(stage.InputChannel), views, stepToAdopt, scope.Token);
        return scope.Watch(run, IsChangedInput);
    }

    private Task<View> GetOrStartViewUpdate(int channel, FailFastScope scope)
    {
        if (!_viewUpdates.TryGetValue(channel, out var update))
        {
            update = scope.Watch(UpdateViewAsync(context.Plan.Channels[channel], WritersOf(channel), scope.Token), IsChangedInput);
            _viewUpdates[channel] = update;
        }

        return update;
    }

    private List<WriterRun> WritersOf(int channel)
    {
        var writers = context.Graph.Writers[channel].Where(stage => !context.Compatibility.IsMuted(stage.Id, channel));
        return [.. writers.Select(stage => new WriterRun(stage.Id, _stageRuns[stage.Id]!))];
    }

    private async Task<StageOutcome> RunStageAsync(
        Stage stage,
        List<WriterRun> writers,
        List<Task<View>> viewUpdates,
        long? stepToAdopt,
        CancellationToken cancel)
    {
        ChannelInput input;
        if (start.RootInputs.TryGetValue(stage.Id, out var rootInput))
        {
            input = new ChannelInput(Buckets: [], rootInput.Watermark);
        }
        else
        {
            input = await WaitForInputAsync(stage.InputChannel, writers);
        }

        var views = await Task.WhenAll(viewUpdates);
        var outcome = await new StageRun(context, start, stage, input, views).RunAsync(stepToAdopt, cancel);
        context.Tracker.StageEnded(stage.Id, outcome);
        ReleaseIfFullyRead(writers);
        return outcome;
    }

    private async Task<View> UpdateViewAsync(Channel channel, List<WriterRun> writers, CancellationToken cancel)
    {
        var input = await WaitForInputAsync(channel.Id, writers);
        var before = start.State.Views[channel.Id];
        var expiredBefore = SideInputFiles.ExpiredBefore(context.Graph, start.State, channel);
        var view = await context.SideInputs.UpdateAsync(channel, before, input, expiredBefore, cancel);
        ReleaseIfFullyRead(writers);
        return view;
    }

    private static async Task<ChannelInput> WaitForInputAsync(int channel, List<WriterRun> writers)
    {
        // Without the yield, a long chain of stages with nothing to do would run on one stack, and could overflow it.
        var outcomes = await Scheduling.YieldUntilAllAsync(writers.Select(writer => writer.Outcome));
        return ChannelInput.From(channel, outcomes);
    }

    /// <summary>Notes that one channel has been read, and frees the output of each writer that has no other reader left.</summary>
    private void ReleaseIfFullyRead(List<WriterRun> writers)
    {
        // A distributed engine may need the output until the round ends, to compute again what was derived from it.
        if (context.Engine.Traits.Distributed)
        {
            return;
        }

        foreach (var writer in writers)
        {
            var unread = Interlocked.Decrement(ref _unreadChannels[writer.Stage]);
            if (unread == 0)
            {
                context.Engine.ReleaseAll(writer.Outcome.Result.Steps);
            }
        }
    }

    /// <summary>The run of a stage that writes the channel which another stage, or a side input, reads.</summary>
    private sealed record WriterRun(int Stage, Task<StageOutcome> Outcome);
}
