using JobServer.Model;
using JobServer.Model.Plans;
using JobServer.Protocol;
using Kind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Execution.Rounds;

/// <summary>One stage's part in one round: what there is to do, the steps that do it, and the state that results.</summary>
internal sealed class StageRun(RoundContext job, RoundStart round, Stage stage, ChannelInput input, IReadOnlyList<View> views)
{
    private readonly StageState _before = round.State.Stages[stage.Id];
    private readonly List<StepResult> _steps = [];

    private bool IsSource => stage.Splittable is { Unbounded: true } && !round.State.Draining;

    /// <param name="adopted">The first step of an earlier try in this round, whose output is to be taken as it is now.</param>
    public async Task<StageOutcome> RunAsync(long? adopted, CancellationToken cancel)
    {
        var common = CommonSpec();
        var runner = new StepRunner(job, stage, common);
        var after = new StageState();
        var tasks = Tasks(runner.Sizing, common.Clocks, after);
        var residuals = new ResidualQueue(job, round, stage, IsSource);
        try
        {
            while (tasks.Count > 0)
            {
                var steps = await runner.RunAsync(tasks, _steps.Count == 0 ? adopted : null, cancel);
                _steps.AddRange(steps);
                residuals.Add([.. steps.SelectMany(step => step.Reports)]);
                tasks = runner.Sizing.Plain([], await residuals.TakeDueAsync(cancel), []);
            }
        }
        catch
        {
            _steps.ForEach(step => job.Engine.Release(step.Id));
            throw;
        }

        var outcome = new StageOutcome(after, _steps);
        after.Residuals.Add(residuals.Left);
        after.PushedBack.Add(outcome.Reports.SelectMany(report => report.PushedBack));
        var changed = outcome.Reports.SelectMany(report => report.KeyGroups);
        after.KeyGroups.Add(changed.UnionBy(_before.KeyGroups, group => group.Id).Where(group => group.Runs.Count > 0).OrderBy(group => group.Id));
        Watermarks.Settle(stage, _before, after, common.Clocks.Watermark);
        return outcome;
    }

    private TaskSpec CommonSpec()
    {
        var distributed = job.Engine.Traits.Distributed;
        var spec = new TaskSpec
        {
            JobId = job.Job.Spec.JobId,
            Stage = stage.Id,
            KeyGroupCount = round.State.KeyGroupCount,
            Clocks = round.Clocks.Clone(),
            Views = { views },
            Checksums = distributed,
            Compress = distributed,

            // The embedded engine never computes a block twice, so without checkpoints its input is stable already.
            PushBackInput = stage.StableInput && (distributed || job.Settings.CheckpointDir is not null),
            Draining = round.State.Draining && stage.Kind == Kind.Stateful,
            CheckpointAfterMillis = IsSource ? Math.Max(1, (long)job.Settings.BatchInterval.TotalMilliseconds) : 0,
        };
        spec.Clocks.PreviousWatermark = _before.InputWatermark;
        spec.Clocks.Watermark = Math.Max(_before.InputWatermark, input.Watermark);
        var first = 0;
        foreach (var channel in job.Graph.Outputs[stage.Id])
        {
            var count = job.Plan.Channels[channel].Kind == Channel.Types.Kind.View ? 1 : round.State.KeyGroupCount;
            spec.Writes.Add(new ChannelBuckets { Channel = channel, FirstBucket = first, Count = count });
            first += count;
        }

        return spec;
    }

    /// <summary>The tasks of the first step. What has to wait is put in <paramref name="after"/>.</summary>
    private List<TaskSpec> Tasks(TaskSizing sizing, Clocks clocks, StageState after)
    {
        var residuals = _before.Residuals.ToLookup(residual => round.State.Draining || residual.ResumeAt <= round.Started);
        after.Residuals.Add(residuals[false]);
        var woken = _before.PushedBack.Where(MayBeReady).ToList();
        var keyed = stage.Kind is Kind.Groups or Kind.Stateful;
        List<TaskSpec> tasks = [];
        if (keyed)
        {
            var ids = input.Buckets.Select(bucket => bucket.Place)
                .Concat(woken.Select(parked => parked.KeyGroup).Where(id => id >= 0))
                .Concat(_before.KeyGroups.Where(group => KeyGroups.IsDue(group, stage, clocks)).Select(group => group.Id))
                .ToHashSet();

            // What a group has parked keeps its timers from firing, so it goes wherever the group does.
            woken = [.. _before.PushedBack.Where(parked => parked.KeyGroup < 0 ? MayBeReady(parked) : ids.Contains(parked.KeyGroup))];
            var stored = _before.KeyGroups.ToDictionary(group => group.Id);
            var groups = ids.Order().Select(id => stored.GetValueOrDefault(id) ?? KeyGroups.Empty(id)).ToList();
            tasks = sizing.Keyed(groups, round.State.KeyGroupCount, input.Buckets, woken, steady: stored.Count > 0 || clocks.Watermark < EventTime.Max);
        }

        after.PushedBack.Add(_before.PushedBack.Except(woken, ReferenceEqualityComparer.Instance).Cast<PushedBack>());
        tasks.AddRange(sizing.Plain(keyed ? [] : input.Buckets, [.. residuals[true]], [.. woken.Where(parked => parked.KeyGroup < 0)]));
        if (round.Sources.GetValueOrDefault(stage.Id) is { Elements.IsEmpty: false } source)
        {
            tasks.Add(new TaskSpec { InlineElements = source.Elements });
        }

        foreach (var task in stage.Splittable is { Unbounded: true } ? tasks : [])
        {
            // Only this step truncates. What comes back from it is bounded already.
            task.Draining = round.State.Draining;
            task.CheckpointAfterElements = IsSource && job.Settings.MaxRecordsPerBatch > 0 ? Math.Max(1, job.Settings.MaxRecordsPerBatch / tasks.Count) : 0;
        }

        job.Tracker.StageRead(stage.Id, input.Buckets);
        return tasks;
    }

    private bool MayBeReady(PushedBack parked) => parked.WaitsOnlyToBeStable() || views.Any(view =>
        parked.Waits.TryGetValue(view.Channel, out var until)
        && (view.Watermark > until || (view.CacheToken != round.State.Views[view.Channel].CacheToken && PlanWindowing.FiresEarly(job.Plan.Channels[view.Channel]))));
}
