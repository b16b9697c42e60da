using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Model.Plans;
using JobServer.Protocol;

namespace JobServer.Execution.Rounds;

/// <summary>
/// Runs each stage once its inputs are there, side by side where it can. Nothing counts until the whole round has: if the engine
/// recomputed lost output and it came out differently, the new output is adopted and all that was derived from the old runs again.
/// </summary>
internal sealed class Round(RoundContext job, RoundStart start)
{
    private const int MaxRecoveries = 100;

    private readonly Task<StageOutcome>?[] _stages = new Task<StageOutcome>?[job.Plan.Stages.Count];
    private readonly Dictionary<int, Task<View>> _views = [];
    private readonly Dictionary<int, long> _adopted = [];

    /// <summary>By stage: how many of the channels that it writes are yet to be read.</summary>
    private readonly int[] _unread = [.. job.Graph.Outputs.Select(channels => channels.Count)];

    /// <returns>The job's state afterwards, and the reports of the attempts that count.</returns>
    public async Task<(RoundState State, List<TaskReport> Reports)> RunAsync(CancellationToken cancel)
    {
        for (var recoveries = 0; await TryRunAsync(cancel) is { Count: > 0 } changed; recoveries++)
        {
            Recover(changed, recoveries);
        }

        var outcomes = _stages.Select(stage => stage!.Result).ToList();
        var state = new RoundState
        {
            KeyGroupCount = start.State.KeyGroupCount,
            Stages = { outcomes.Select(outcome => outcome.State) },
            Views = { _views.ToDictionary(view => view.Key, view => view.Value.Result) },
            TestStreamPositions = { start.State.TestStreamPositions },
            TestStreamMillis = start.State.TestStreamMillis,
            Draining = start.State.Draining,
        };
        outcomes.ForEach(outcome => Release(outcome.Steps));
        return (state, [.. outcomes.SelectMany(outcome => outcome.Reports)]);
    }

    /// <summary>Starts whatever has no result, and waits for it all.</summary>
    /// <returns>The steps that turned out to have changed.</returns>
    private async Task<HashSet<long>> TryRunAsync(CancellationToken cancel)
    {
        using var scope = new FailFastScope(cancel);
        foreach (var stage in job.Plan.Stages)
        {
            // Stages are in dependency order, so those that write these views have been started.
            var views = PlanGraph.ViewsOf(stage).Select(channel => ViewTask(channel, scope)).ToList();
            var writers = Writers(stage.InputChannel);
            _stages[stage.Id] ??= scope.Watch(RunStageAsync(stage, writers, views, scope.Token), e => e is ChangedInputException);
        }

        List<Task> all = [.. _stages.OfType<Task>(), .. job.Graph.Views.Select(channel => ViewTask(channel.Id, scope))];
        await Scheduling.WaitUntilEndedAsync(Task.WhenAll(all));
        scope.ThrowIfFailed();
        return [.. all.Select(task => task.Exception?.InnerException).OfType<ChangedInputException>().SelectMany(e => e.Steps)];
    }

    private List<Task<StageOutcome>> Writers(int channel) => [.. job.Graph.Writers[channel].Select(writer => _stages[writer.Id]!)];

    private Task<View> ViewTask(int channel, FailFastScope scope)
    {
        if (!_views.TryGetValue(channel, out var view))
        {
            view = scope.Watch(RunViewAsync(job.Plan.Channels[channel], Writers(channel), scope.Token), e => e is ChangedInputException);
            _views[channel] = view;
        }

        return view;
    }

    private async Task<StageOutcome> RunStageAsync(
        Stage stage,
        List<Task<StageOutcome>> writers,
        List<Task<View>> views,
        CancellationToken cancel)
    {
        var input = start.Sources.TryGetValue(stage.Id, out var source)
            ? new ChannelInput([], source.Watermark)
            : await InputAsync(stage.InputChannel, writers);
        var run = new StageRun(job, start, stage, input, await Task.WhenAll(views));
        var outcome = await run.RunAsync(_adopted.TryGetValue(stage.Id, out var step) ? step : null, cancel);
        job.Tracker.StageEnded(stage.Id, outcome);
        DoneReading(stage.InputChannel, writers);
        return outcome;
    }

    private async Task<View> RunViewAsync(Channel channel, List<Task<StageOutcome>> writers, CancellationToken cancel)
    {
        var input = await InputAsync(channel.Id, writers);
        var view = await job.Views.UpdateAsync(channel, start.State.Views[channel.Id], input, ExpiredBefore(channel), cancel);
        DoneReading(channel.Id, writers);
        return view;
    }

    /// <summary>No reader of the side input will ask for a window that ends before this.</summary>
    private long ExpiredBefore(Channel view)
    {
        if (!PlanWindowing.MapsWindowsForward(view))
        {
            return EventTime.Min;
        }

        return job.Graph.Readers[view.Id]
            .Select(reader => start.State.Stages[reader.Id].OutputWatermark - PlanWindowing.AllowedLateness(reader))
            .DefaultIfEmpty(EventTime.Min)
            .Min();
    }

    private static async Task<ChannelInput> InputAsync(int channel, List<Task<StageOutcome>> writers)
    {
        // Yielding keeps a long chain of stages with nothing to do from running on one stack.
        var outcomes = await Task.WhenAll(writers)
            .ConfigureAwait(ConfigureAwaitOptions.ForceYielding | ConfigureAwaitOptions.ContinueOnCapturedContext);
        return new ChannelInput(
            [.. outcomes.SelectMany(outcome => outcome.Steps).SelectMany(step => step.BucketsOf(channel))],
            outcomes.Select(outcome => outcome.State.OutputWatermark).DefaultIfEmpty(EventTime.Max).Min());
    }

    /// <summary>Frees output as soon as it has been read, unless the engine may need it to recompute what was derived from it.</summary>
    private void DoneReading(int channel, List<Task<StageOutcome>> writers)
    {
        foreach (var (writer, outcome) in job.Engine.Traits.Distributed ? [] : job.Graph.Writers[channel].Zip(writers))
        {
            if (Interlocked.Decrement(ref _unread[writer.Id]) == 0)
            {
                Release(outcome.Result.Steps);
            }
        }
    }

    /// <summary>Forgets each outcome that rests on output which has changed, so that the next try runs its stage again.</summary>
    private void Recover(HashSet<long> changed, int recoveries)
    {
        var staleChannels = new HashSet<int>();
        _adopted.Clear();
        foreach (var stage in job.Plan.Stages)
        {
            if (_stages[stage.Id] is { IsCompletedSuccessfully: true } done)
            {
                var steps = done.Result.Steps;
                var readStaleInput = staleChannels.Contains(stage.InputChannel) || PlanGraph.ViewsOf(stage).Any(staleChannels.Contains);
                if (readStaleInput)
                {
                    Release(steps);
                }
                else if (steps.Any(step => changed.Contains(step.Id)))
                {
                    // The later steps did what the first one's old attempts left over, and its new attempts may leave something else.
                    ReportChange(stage, recoveries);
                    _adopted[stage.Id] = steps[0].Id;
                    Release(steps.Skip(1));
                }
                else
                {
                    continue;
                }
            }

            _stages[stage.Id] = null;
            staleChannels.UnionWith(job.Graph.Outputs[stage.Id]);
        }

        foreach (var (channel, view) in _views.ToList())
        {
            if (staleChannels.Contains(channel) || !view.IsCompletedSuccessfully)
            {
                _views.Remove(channel);
            }
        }
    }

    private void ReportChange(Stage stage, int recoveries)
    {
        var text = $"Output of '{stage.Name}' was lost, and came out differently when it was computed again.";
        if (recoveries >= MaxRecoveries)
        {
            throw new FailureException(
                Failure.Types.Kind.Lost,
                $"{text} That has happened {recoveries} times in one round: the cluster keeps losing executors.");
        }

        job.Log.Warn($"{text} The stages that depend on it run again.");
    }

    private void Release(IEnumerable<StepResult> steps)
    {
        foreach (var step in steps)
        {
            job.Engine.Release(step.Id);
        }
    }
}
