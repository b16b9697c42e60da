using JobServer.Model.WorkSharing;
using JobServer.Protocol;

namespace JobServer.Execution.Rounds;

/// <summary>
/// Runs one stage's tasks as a step, with a further step for whatever a task hands off. That starts as soon as the task says so,
/// and is thrown away unless the attempt that said so is the one that counts.
/// </summary>
/// <param name="common">What all the stage's tasks are told.</param>
internal sealed class StepRunner(RoundContext job, Stage stage, TaskSpec common)
{
    public TaskSizing Sizing => new(stage, CountPolicy);

    private TaskCountPolicy CountPolicy =>
        new(Math.Max(1, job.Engine.Slots), job.Engine.Traits.Distributed, PythonProcesses.IsSingleProcess(job.Job.Spec, stage));

    /// <param name="adopted">A step that already ran these tasks, and part of whose output has been computed again since.</param>
    /// <returns>The steps that count, this one first. If it throws, none is kept.</returns>
    public async Task<List<StepResult>> RunAsync(List<TaskSpec> tasks, long? adopted, CancellationToken cancel)
    {
        var id = adopted ?? job.NextStepId();
        var early = new Dictionary<string, (CancellationTokenSource Cancel, Task<List<StepResult>> Steps)>();
        var listening = true;
        List<StepResult> steps = [];
        try
        {
            var reports = await RunStepAsync(id, tasks, adopted is not null, handOff => Start(handOff, announced: true), cancel);
            steps.Add(new StepResult(id, [.. common.Writes], reports));
            if (reports.SelectMany(report => report.ChangedSteps).ToList() is { Count: > 0 } changed)
            {
                throw new ChangedInputException(changed);
            }

            var handOffs = reports.SelectMany(report => report.HandOffs).ToList();
            handOffs.ForEach(handOff => Start(handOff, announced: false));
            StopListening();
            foreach (var handOff in handOffs)
            {
                steps.AddRange(await early[handOff.Id].Steps);
                early.Remove(handOff.Id, out var done);
                done.Cancel.Dispose();
            }

            return steps;
        }
        catch
        {
            job.Engine.Release(id);
            steps.Skip(1).ToList().ForEach(step => job.Engine.Release(step.Id));
            throw;
        }
        finally
        {
            StopListening();
            await Task.WhenAll(early.Values.Select(unclaimed => DiscardAsync(unclaimed.Cancel, unclaimed.Steps)));
        }

        void StopListening()
        {
            lock (early)
            {
                listening = false;
            }
        }

        void Start(HandOff handOff, bool announced)
        {
            lock (early)
            {
                if ((listening || !announced) && !early.ContainsKey(handOff.Id))
                {
                    var own = CancellationTokenSource.CreateLinkedTokenSource(cancel);
                    early[handOff.Id] = (own, RunHandOffAsync(handOff, own.Token));
                }
            }
        }
    }

    private async Task<List<StepResult>> RunHandOffAsync(HandOff handOff, CancellationToken cancel)
    {
        // The caller holds a lock, and may be on a thread of the engine's.
        await Task.Yield();
        return await RunAsync(Sizing.Plain([], handOff.Residuals, []), null, cancel);
    }

    private async Task DiscardAsync(CancellationTokenSource cancel, Task<List<StepResult>> running)
    {
        await Scheduling.CancelAsync(cancel);
        await Scheduling.WaitUntilEndedAsync(running);
        cancel.Dispose();
        foreach (var step in running.IsCompletedSuccessfully ? running.Result : [])
        {
            job.Engine.Release(step.Id);
        }
    }

    private async Task<IReadOnlyList<TaskReport>> RunStepAsync(
        long id,
        List<TaskSpec> tasks,
        bool adopt,
        Action<HandOff> onHandOff,
        CancellationToken cancel)
    {
        if (adopt)
        {
            return [.. (await job.Engine.RereadReportsAsync(id, cancel)).OrderBy(report => report.Index)];
        }

        foreach (var (index, task) in tasks.Index())
        {
            task.MergeFrom(common);
            (task.Step, task.Index) = (id, index);
        }

        var step = new Step(id, stage.Name, common.Writes.Sum(write => write.Count), tasks);
        IReadOnlyList<TaskReport>? reports = null;
        job.Tracker.StepStarted(stage.Id, step);
        job.HandOffs.Register(id, onHandOff);
        try
        {
            return reports = [.. (await job.Engine.RunAsync(step, cancel)).OrderBy(report => report.Index)];
        }
        finally
        {
            job.HandOffs.Unregister(id);
            job.Tracker.StepEnded(id, reports, failed: reports is null && !cancel.IsCancellationRequested);
        }
    }
}
