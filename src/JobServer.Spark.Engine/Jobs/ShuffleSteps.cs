using Google.Protobuf;
using JobServer.Execution;
using JobServer.Protocol;
using JobServer.Protocol.Bridge;
using JobServer.Spark.Bridge;
using JobServer.Spark.Bridge.Messages;
using JobServer.Spark.Engine.Applications;

namespace JobServer.Spark.Engine.Jobs;

/// <summary>Runs each step of one job as a Spark shuffle. Calls may overlap.</summary>
/// <remarks>
/// <para>How a step becomes a shuffle:</para>
/// <list type="number">
/// <item>
/// A <see cref="DefineCommand"/> has the driver build an RDD (Steps.java). Its map tasks are the step's tasks, and its partitions are
/// the step's buckets and one more, the report bucket. Nothing runs yet.
/// </item>
/// <item>The <see cref="BucketCollector"/> collects the report bucket. To produce that, Spark has to run every map task.</item>
/// <item>
/// Each map task (TaskAttempt.java) hands its assignment and its input to the executor's worker. The worker's blocks become the
/// task's shuffle output, and the last of them is the task's report.
/// </item>
/// <item>The reports come to the coordinator. The other buckets stay on the executors, for later steps to read.</item>
/// </list>
/// <para>How lost output is computed again:</para>
/// <list type="number">
/// <item>An executor dies, and the shuffle files of its tasks are lost. Nothing happens until some task tries to read them.</item>
/// <item>
/// That task's fetch fails. Spark runs the missing map tasks again, and theirs in turn if their input is lost too, and then retries
/// the reader. The <see cref="Lineage"/> has kept all the shuffles and broadcasts that this can need. The coordinator is not told.
/// </item>
/// <item>
/// User code need not be deterministic, so the new output may differ from the old, which other tasks have read. That is noticed
/// because each <see cref="BucketRead"/> has the checksum that the first reports gave, and the reading task checks it.
/// </item>
/// <item>
/// The coordinator then calls <see cref="RereadReportsAsync"/>. A report is in the same shuffle file as its attempt's output, so the
/// reports always describe the output that Spark has now. The round runs again every stage that depended on the old output.
/// </item>
/// </list>
/// </remarks>
internal sealed class ShuffleSteps(
    SparkApplication application, DriverNames names, DriverResources resources, BroadcastPublisher broadcasts, BucketCollector collector)
{
    private const int MaxCollectTasks = 16;

    private readonly TaskLocations _locations = new(application.Time);

    public async Task<List<PlacedReport>> RunAsync(Step step, CancellationToken cancel)
    {
        var sideInputs = SideInputBroadcastsOf(step);
        var inputSteps = step.Tasks.SelectMany(task => task.Reads).Select(read => read.Step);
        resources.Lineage.AddStep(step.Id, inputSteps, [BroadcastNames.OfJob(names.JobKey), .. sideInputs]);
        if (step.Tasks.Count == 0)
        {
            return [];
        }

        var defined = new DefinedStep(step.Name, ReportBucket: step.Buckets);
        resources.Steps[step.Id] = defined;
        try
        {
            await application.Driver.ExecuteAsync(Define(step, defined.ReportBucket, sideInputs), $"define '{step.Name}'");
            var reports = await CollectReportsAsync(step.Id, defined, isFirstRun: true, cancel);
            if (!application.Shape.IsLocal)
            {
                _locations.Remember(step, reports);
            }

            return reports;
        }
        catch
        {
            collector.Abandon(step.Id);
            resources.ReleaseStep(step.Id);
            throw;
        }
    }

    public async Task<List<PlacedReport>> RereadReportsAsync(long step, CancellationToken cancel)
    {
        resources.Lineage.CheckAlive(step);
        if (!resources.Steps.TryGetValue(step, out var defined))
        {
            // The step has no tasks.
            return [];
        }

        return await CollectReportsAsync(step, defined, isFirstRun: false, cancel);
    }

    public async Task CollectAsync(IReadOnlyList<BucketRead> buckets, Action<ReadOnlySpan<byte>> consume, CancellationToken cancel)
    {
        if (buckets.Count == 0)
        {
            return;
        }

        var taskCount = Math.Min(application.Slots, MaxCollectTasks);
        var bucketsPerTask = (buckets.Count + taskCount - 1) / taskCount;
        var tasks = buckets.Chunk(bucketsPerTask).Select(share => new PlannedReads(TaskLocations.Any, share));
        var stepName = resources.Steps.GetValueOrDefault(buckets[0].Step)?.Name;
        await collector.CollectAsync(newStep: null, $"Collect {stepName}", ToShuffleReads(tasks), consume, cancel);
    }

    private List<string> SideInputBroadcastsOf(Step step)
    {
        var runs = step.Tasks.SelectMany(task => task.Views).SelectMany(view => view.Runs);
        return [.. runs.Select(run => BroadcastNames.OfFile(names.JobKey, run.File)).Distinct()];
    }

    private DefineCommand Define(Step step, int reportBucket, List<string> sideInputs)
    {
        var assignments = new List<ReadOnlyMemory<byte>>();
        foreach (var task in step.Tasks)
        {
            var assignment = new Assignment { Job = names.JobKey, Task = task, ReportBucket = reportBucket };
            assignments.Add(assignment.ToByteArray());
        }

        var locations = _locations.Choose(step, application.Driver.Parallelism);
        return new DefineCommand(
            Key: names.StepKey(step.Id),
            Name: DriverNames.DisplayName(step.Name),
            Buckets: reportBucket + 1,
            Broadcasts: [.. broadcasts.CommonBroadcasts, .. sideInputs],
            Assignments: assignments,
            Reads: ToShuffleReads(step.Tasks.Zip(locations, (task, location) => new PlannedReads(location, task.Reads))));
    }

    private async Task<List<PlacedReport>> CollectReportsAsync(long step, DefinedStep defined, bool isFirstRun, CancellationToken cancel)
    {
        var reportBucket = new BucketRead { Step = step, Bucket = defined.ReportBucket };
        var reads = ToShuffleReads([new PlannedReads(TaskLocations.Any, [reportBucket])]);
        var reports = new List<PlacedReport>();
        void AddReport(ReadOnlySpan<byte> block) => reports.Add(PlacedReport.Parser.ParseFrom(block));

        await collector.CollectAsync(newStep: isFirstRun ? step : null, defined.Name, reads, AddReport, cancel);
        return reports;
    }

    /// <summary>Lists each step that is read only once, and has the buckets refer to it by its index.</summary>
    private ShuffleReads ToShuffleReads(IEnumerable<PlannedReads> tasks)
    {
        var stepKeys = new List<string>();
        var indexByStep = new Dictionary<long, int>();
        var taskReads = new List<TaskReads>();
        foreach (var task in tasks)
        {
            var buckets = new List<ShuffleBucket>(task.Buckets.Count);
            foreach (var read in task.Buckets)
            {
                if (indexByStep.TryAdd(read.Step, stepKeys.Count))
                {
                    stepKeys.Add(names.StepKey(read.Step));
                }

                buckets.Add(new ShuffleBucket(indexByStep[read.Step], read.Bucket));
            }

            taskReads.Add(new TaskReads(task.PreferredLocation, buckets));
        }

        return new ShuffleReads(stepKeys, taskReads);
    }

    private sealed record PlannedReads(string PreferredLocation, IReadOnlyList<BucketRead> Buckets);
}
