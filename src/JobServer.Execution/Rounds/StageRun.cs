using JobServer.Model;
using JobServer.Protocol;

namespace JobServer.Execution.Rounds;

/// <summary>One stage's part in one <see cref="Round"/>. It is used once.</summary>
/// <remarks>
/// <code>
/// 1. Select the work: the round's input, and what is due or ready of the work that earlier rounds left (StageWork).
/// 2. Divide it into the tasks of the first step. If there is no work, no step runs.
/// 3. Run the step, with whatever its tasks hand off (StepRunner).
/// 4. While the tasks return residuals that may resume in this round (ResidualQueue), run those as a further step.
/// 5. If enough files of pushed-back elements have built up, merge them in a last step (PushbackMerge).
/// 6. Build the stage's next state from the reports and from the work that was not selected, and move its watermarks.
/// </code>
/// The state that the round started from is never changed, so the round can discard the outcome and run the stage again.
/// </remarks>
/// <param name="views">The stage's side inputs, with this round's input in them.</param>
internal sealed class StageRun(RoundContext context, RoundStart round, Stage stage, ChannelInput input, IReadOnlyList<View> views)
{
    private readonly StageState _before = round.State.Stages[stage.Id];

    private bool IsUnboundedSplittable => stage.Splittable is { Unbounded: true };

    /// <summary>Whether the stage may never run out of work. A drain truncates its restrictions, and then it does.</summary>
    private bool IsSource => IsUnboundedSplittable && !round.State.Draining;

    /// <param name="stepToAdopt">
    /// The first step of an earlier run of this stage in the round. Its current output is used in place of a new first step.
    /// </param>
    /// <returns>The outcome, whose steps the caller must release. If this throws, it has released them.</returns>
    /// <exception cref="ChangedInputException">A task's input was not what its writers reported.</exception>
    public async Task<StageOutcome> RunAsync(long? stepToAdopt, CancellationToken cancel)
    {
        var commonSpec = CommonSpec();
        var runner = new StepRunner(context, stage, commonSpec);
        var work = new StageWork(context.Plan, round, stage, input, views, commonSpec.Clocks);
        var tasks = FirstStepTasks(work, runner.CurrentSizing(), commonSpec.Clocks);
        context.Tracker.StageStarted(stage.Id, input.Buckets);

        var residuals = new ResidualQueue(context, round, stage, IsSource);
        var steps = new List<StepResult>();
        List<PushedBack> pushedBack;
        try
        {
            while (tasks.Count > 0)
            {
                var isFirstStep = steps.Count == 0;
                var newSteps = await runner.RunAsync(tasks, isFirstStep ? stepToAdopt : null, cancel);
                steps.AddRange(newSteps);

                residuals.Add([.. newSteps.SelectMany(step => step.Reports)]);
                var dueResiduals = await residuals.TakeDueAsync(cancel);
                tasks = runner.CurrentSizing().ForResiduals(dueResiduals);
            }

            pushedBack = await MergePushedBackAsync(runner, work, steps, cancel);
        }
        catch
        {
            context.Engine.ReleaseAll(steps);
            throw;
        }

        var after = NextState(work, residuals, pushedBack, [.. steps.SelectMany(step => step.Reports)]);
        Watermarks.Advance(stage, _before, after, commonSpec.Clocks.Watermark);
        return new StageOutcome(after, steps);
    }

    /// <param name="steps">The stage's steps so far. The step that merges is added, if there is one.</param>
    /// <returns>All that the stage has pushed back after this run.</returns>
    private async Task<List<PushedBack>> MergePushedBackAsync(
        StepRunner runner, StageWork work, List<StepResult> steps, CancellationToken cancel)
    {
        var reported = steps.SelectMany(step => step.Reports).SelectMany(report => report.PushedBack);
        var merge = new PushbackMerge(_before.PushedBack, work.WaitingPushedBack.Concat(reported));
        var tasks = merge.CreateTasks();
        if (tasks.Count == 0)
        {
            return merge.Result(reports: []);
        }

        steps.AddRange(await runner.RunAsync(tasks, stepToAdopt: null, cancel));
        return merge.Result(steps[^1].Reports);
    }

    /// <summary>The fields that are the same for all the stage's tasks in this round.</summary>
    private TaskSpec CommonSpec()
    {
        var distributed = context.Engine.Traits.Distributed;
        var clocks = round.Clocks.Clone();
        clocks.PreviousWatermark = _before.InputWatermark;
        clocks.Watermark = Math.Max(_before.InputWatermark, input.Watermark);
        if (_before.HasUpstreamWatermark)
        {
            clocks.PreviousUpstreamWatermark = _before.UpstreamWatermark;
        }

        return new TaskSpec
        {
            JobId = context.Spec.JobId,
            Stage = stage.Id,
            KeyGroupCount = round.State.KeyGroupCount,
            Clocks = clocks,
            Views = { views },
            Writes = { OutputBuckets() },
            Checksums = distributed,
            Compress = distributed,
            PushBackInput = StableInput.MustBePushedBack(context, stage),
            Draining = round.State.Draining && stage.Kind == Stage.Types.Kind.Stateful,
            CheckpointAfterMillis = IsSource ? Math.Max(1, context.BatchIntervalMillis) : 0,
            StopReading = IsSource && round.StopsSources,
        };
    }

    /// <summary>Gives each output channel its own range of a step's buckets.</summary>
    private List<ChannelBuckets> OutputBuckets()
    {
        var ranges = new List<ChannelBuckets>();
        var firstBucket = 0;
        foreach (var channel in context.Graph.Outputs[stage.Id])
        {
            // The coordinator reads a side input whole, so one bucket is enough for it.
            var isSideInput = context.Plan.Channels[channel].Kind == Channel.Types.Kind.View;
            var count = isSideInput ? 1 : round.State.KeyGroupCount;
            ranges.Add(new ChannelBuckets { Channel = channel, FirstBucket = firstBucket, Count = count });
            firstBucket += count;
        }

        return ranges;
    }

    private List<TaskSpec> FirstStepTasks(StageWork work, TaskSizing sizing, Clocks clocks)
    {
        var tasks = new List<TaskSpec>();
        if (work.IsKeyed)
        {
            var hasLastingState = _before.KeyGroups.Count > 0 || clocks.Watermark < EventTime.Max;
            var keyGroupCount = round.State.KeyGroupCount;
            tasks.AddRange(sizing.Keyed(work.ActiveKeyGroups, keyGroupCount, input.Buckets, work.KeyedPushedBack, hasLastingState));

            // What a GroupByKey handed back or pushed back is already grouped, so it needs no key group.
            tasks.AddRange(sizing.Unkeyed(buckets: [], work.DueResiduals, work.UnkeyedPushedBack));
        }
        else if (IsUnboundedSplittable)
        {
            var inputTasks = sizing.Unkeyed(input.Buckets, residuals: [], work.UnkeyedPushedBack);
            var lanes = new SourceLanes(Math.Max(inputTasks.Count, Math.Max(1, context.Engine.Slots)));
            tasks.AddRange(lanes.Assign(inputTasks, work.DueResiduals, work.WaitingResiduals, mayMove: IsSource && !round.StopsSources));
        }
        else if (stage.Kind == Stage.Types.Kind.Elements && StableInput.MustBePushedBack(context, stage))
        {
            // New input is only stored. If it were weighed with the input that is processed, all of that could go to one task.
            tasks.AddRange(sizing.Unkeyed(buckets: [], work.DueResiduals, work.UnkeyedPushedBack));
            tasks.AddRange(sizing.Unkeyed(input.Buckets, residuals: [], pushedBack: []));
        }
        else
        {
            tasks.AddRange(sizing.Unkeyed(input.Buckets, work.DueResiduals, work.UnkeyedPushedBack));
        }

        if (round.RootInputs.TryGetValue(stage.Id, out var rootInput) && !rootInput.Elements.IsEmpty)
        {
            tasks.Add(new TaskSpec { InlineElements = rootInput.Elements });
        }

        if (IsUnboundedSplittable)
        {
            LimitUnboundedTasks(tasks);
        }

        return tasks;
    }

    private void LimitUnboundedTasks(List<TaskSpec> firstStepTasks)
    {
        var maxRecords = context.Settings.MaxRecordsPerBatch;
        foreach (var task in firstStepTasks)
        {
            if (round.State.Draining)
            {
                // This makes the task truncate its restrictions. Later steps must not, as their residuals are bounded.
                task.Draining = true;
            }
            else if (maxRecords > 0)
            {
                task.CheckpointAfterElements = Math.Max(1, maxRecords / firstStepTasks.Count);
            }
        }
    }

    /// <summary>The stage's state after this run, except for its watermarks.</summary>
    private StageState NextState(StageWork work, ResidualQueue residuals, List<PushedBack> pushedBack, List<TaskReport> reports)
    {
        var after = new StageState();
        after.Residuals.Add(residuals.Postpone(work.WaitingResiduals, anyWasDue: work.DueResiduals.Count > 0));
        after.Residuals.Add(residuals.Remaining);
        after.PushedBack.Add(pushedBack);

        // A version that a task reported replaces the stored one. A key group that holds nothing is left out.
        var reportedGroups = reports.SelectMany(report => report.KeyGroups);
        var latestGroups = reportedGroups.UnionBy(_before.KeyGroups, group => group.Id);
        after.KeyGroups.Add(latestGroups.Where(group => group.Runs.Count > 0).OrderBy(group => group.Id));
        return after;
    }
}
