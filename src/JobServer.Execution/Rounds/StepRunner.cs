using JobServer.Model.WorkSharing;
using JobServer.Protocol;

namespace JobServer.Execution.Rounds;

/// <summary>
/// Runs tasks of one stage as a step on the engine, with a further step for each piece of work that a task hands off.
/// It keeps no state of its own, so calls may overlap.
/// </summary>
/// <param name="commonSpec">The fields that are the same for all the stage's tasks.</param>
internal sealed class StepRunner(RoundContext context, Stage stage, TaskSpec commonSpec)
{
    /// <summary>Get this afresh for each step, because a cluster's number of slots changes.</summary>
    public TaskSizing CurrentSizing()
    {
        var slots = Math.Max(1, context.Engine.Slots);
        var singlePythonProcess = PythonProcesses.IsSingleProcess(context.Spec, stage);
        return new TaskSizing(stage, new TaskCountPolicy(slots, context.Engine.Traits.Distributed, singlePythonProcess));
    }

    /// <summary>Runs the tasks and all that they hand off, so that each element is processed once in the steps that count.</summary>
    /// <remarks>
    /// A hand-off must start while its task is still running, or no time is gained. But that attempt may yet fail, or
    /// lose to a duplicate, and the attempt that replaces it starts again on the whole input. So a hand-off starts early,
    /// and counts only if a report lists it:
    /// <code>
    /// 1. Run the step. Each hand-off that a running attempt announces starts at once, by a recursive call.
    /// 2. The engine returns one report for each task. Stop here if any task found that its input had changed.
    /// 3. Start each hand-off in the reports that is not running yet, since announcements may be lost. Accept no more.
    /// 4. Claim each hand-off in the reports: wait for it, and add its steps to the result.
    /// 5. Whatever happened, cancel the hand-offs that were not claimed, and release their output.
    /// </code>
    /// For example, attempt A has the elements 1 to 10, announces the hand-off of 6 to 10, and dies. Attempt B hands off
    /// 9 and 10, and reports. B's output and B's hand-off count. A's hand-off is discarded, or 6 to 10 would count twice.
    /// </remarks>
    /// <param name="stepToAdopt">A step that has already run these tasks. Its current reports are read in place of item 1.</param>
    /// <returns>The steps that count, this one first. The caller must release them. If this throws, it has released them.</returns>
    /// <exception cref="ChangedInputException">A task's input was not what its writers reported.</exception>
    public async Task<List<StepResult>> RunAsync(List<TaskSpec> tasks, long? stepToAdopt, CancellationToken cancel)
    {
        var id = stepToAdopt ?? context.NextStepId();
        var handOffRuns = new HandOffRuns(context.Engine, RunHandOffAsync, cancel);
        var claimedSteps = new List<StepResult>();
        try
        {
            // 1 and 2. Get the reports.
            var reports = stepToAdopt is null
                ? await RunOnEngineAsync(id, tasks, handOffRuns, cancel)
                : InTaskOrder(await context.Engine.RereadReportsAsync(id, cancel));
            ThrowIfInputChanged(reports);

            // 3. Start the hand-offs that were not announced.
            var reportedHandOffs = reports.SelectMany(report => report.HandOffs).ToList();
            foreach (var handOff in reportedHandOffs)
            {
                handOffRuns.Start(handOff);
            }

            handOffRuns.Close();

            // 4. Claim those that count.
            foreach (var handOff in reportedHandOffs)
            {
                claimedSteps.AddRange(await handOffRuns.ClaimAsync(handOff));
            }

            return [new StepResult(id, [.. commonSpec.Writes], reports), .. claimedSteps];
        }
        catch
        {
            context.Engine.Release(id);
            context.Engine.ReleaseAll(claimedSteps);
            throw;
        }
        finally
        {
            // 5. Discard the others.
            await handOffRuns.DiscardUnclaimedAsync();
        }
    }

    private static List<TaskReport> InTaskOrder(IEnumerable<TaskReport> reports) => [.. reports.OrderBy(report => report.Index)];

    private static void ThrowIfInputChanged(List<TaskReport> reports)
    {
        var changedSteps = reports.SelectMany(report => report.ChangedSteps).ToList();
        if (changedSteps.Count > 0)
        {
            throw new ChangedInputException(changedSteps);
        }
    }

    private Task<List<StepResult>> RunHandOffAsync(HandOff handOff, CancellationToken cancel) =>
        RunAsync(CurrentSizing().ForResiduals(handOff.Residuals), stepToAdopt: null, cancel);

    private async Task<List<TaskReport>> RunOnEngineAsync(long id, List<TaskSpec> tasks, HandOffRuns handOffRuns, CancellationToken cancel)
    {
        foreach (var (index, task) in tasks.Index())
        {
            task.MergeFrom(commonSpec);
            task.Step = id;
            task.Index = index;
            task.ConnectedEnvironments.Add(context.ConnectedEnvironments.Ids);
        }

        var step = new Step(id, stage.Name, Buckets: commonSpec.Writes.Sum(write => write.Count), tasks);
        context.Tracker.StepStarted(stage.Id, step);
        context.HandOffs.Register(id, handOffRuns);
        List<TaskReport> reports;
        try
        {
            reports = InTaskOrder(await context.Engine.RunAsync(step, cancel));
        }
        catch
        {
            context.Tracker.StepEnded(id, reports: [], failed: !cancel.IsCancellationRequested);
            throw;
        }
        finally
        {
            context.HandOffs.Unregister(id);
        }

        context.Tracker.StepEnded(id, reports, failed: false);
        return reports;
    }
}
