using JobServer.Testing.Sdk;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Tests.EndToEnd;

/// <summary>
/// The pipeline of the checkpoint and crash tests. It sums a stream of ticks twice: in user state, and in a window that only a drain
/// closes. Both sums are right only if each tick counts exactly once across all the runs of the job.
/// </summary>
/// <remarks>
/// A checkpoint in tests/released was written by this graph. A repeated transform name gets a suffix from its position, so the order in
/// which the transforms are added must stay as it is.
/// </remarks>
internal sealed class RunningSum
{
    public const string StatefulName = "Keep the total";

    private static readonly BagCell<long> Total = new("total");

    public RunningSum(string checkpointFolder, long availableTicks, string statefulName = StatefulName)
    {
        AvailableTicks = availableTicks;
        Pipeline.Options["checkpoint_dir"] = checkpointFolder;
        var keepTotal = new DoFn<(string, long Tick), long>((pair, context) => context.Write(Total, context.Read(Total).Sum() + pair.Tick))
        {
            State = [Total],
            OnWindowExpiration = context => context.Emit(context.Read(Total).Single()),
        };

        Ticks = Pipeline.Ticks(tick => tick < AvailableTicks);
        var keyed = Ticks.Map(tick => ("k", tick)).WindowInto(WindowingSpec.Fixed(1_000_000));
        Read = Ticks.Collect();
        Committed = Ticks.Collect(onCommit: true);
        WindowTotal = keyed.SumPerKey().Collect();
        StateTotal = keyed.ParDo(statefulName, keepTotal).Collect();
    }

    public ScriptedPipeline Pipeline { get; } = new();

    /// <summary>The source emits the ticks below this. A test raises it while the job runs.</summary>
    public long AvailableTicks { get; set; }

    public PCollection<long> Ticks { get; }

    /// <summary>The ticks that this job has read.</summary>
    public Collected<long> Read { get; }

    /// <summary>The ticks that this job has read and checkpointed.</summary>
    public Collected<long> Committed { get; }

    public Collected<long> StateTotal { get; }

    public Collected<(string, long)> WindowTotal { get; }

    /// <summary>Waits until all the available ticks are in a checkpoint.</summary>
    public Task CatchUpAsync(SubmittedJob job) => job.UntilAsync(() => Committed.Values.Contains(AvailableTicks - 1));

    public async Task CatchUpAndDrainAsync(SubmittedJob job)
    {
        await CatchUpAsync(job);
        await job.DrainAsync();
        await job.EndsAsync(State.Drained);
    }
}
