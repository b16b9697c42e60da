using JobServer.Model.Triggers;
using JobServer.Protocol.Pipelines;
using Merging = JobServer.Protocol.Grouping.Types.Merging;

namespace JobServer.Planning.Graph;

/// <summary>A windowing strategy as the runner and the harnesses are given it.</summary>
internal sealed class Windowing
{
    public Windowing(string id, WindowingStrategy declared, CoderRef wireCoder, SdkEnvironment? environment)
    {
        Id = id;
        Coder = wireCoder;
        Environment = environment;
        Proto = declared.Clone();
        Proto.WindowCoderId = wireCoder.Id;
        Proto.EnvironmentId = "";
        Proto.Trigger ??= new Trigger { Default = new Trigger.Types.Default() };
        if (environment is { ChoosesEmptyPanes: false })
        {
            Proto.ClosingBehavior = ClosingBehavior.Types.Enum.EmitIfNonempty;
            Proto.OnTimeBehavior = new TriggerMachine(Proto.Trigger).WatchesWatermark ? Proto.OnTimeBehavior : OnTimeBehavior.Types.Enum.FireIfNonempty;
        }

        Merging = (declared.MergeStatus, declared.WindowFn?.Urn) switch
        {
            (MergeStatus.Types.Enum.AlreadyMerged, _) => Merging.None,
            (_, Urns.SessionWindows) when wireCoder.Urn == Urns.Coders.IntervalWindow => Merging.Sessions,
            (MergeStatus.Types.Enum.NeedsMerge, _) when !IsGlobal => Merging.Custom,
            _ => Merging.None,
        };
        AllowsLifting = Merging != Merging.Custom
            && declared.OutputTime == OutputTime.Types.Enum.EndOfWindow
            && !Triggers.CountsElements(Proto.Trigger)
            && !MayFireEmptyPanes(Proto);
    }

    public string Id { get; }

    public WindowingStrategy Proto { get; }

    public CoderRef Coder { get; }

    /// <summary>Where its WindowFn can run, if it says.</summary>
    public SdkEnvironment? Environment { get; }

    public Merging Merging { get; }

    /// <summary>
    /// Combining before the shuffle hides how many elements there were, and their timestamps.
    /// An empty pane would also ask a CombineFn to merge no accumulators, which many cannot.
    /// </summary>
    public bool AllowsLifting { get; }

    public bool IsGlobal => Coder.Urn == Urns.Coders.GlobalWindow;

    public bool IsCustom => Coder.Urn == Urns.Coders.CustomWindow;

    private static bool MayFireEmptyPanes(WindowingStrategy strategy) =>
        strategy.AccumulationMode != AccumulationMode.Types.Enum.Accumulating
        && (!Triggers.WaitsForTheWatermark(strategy.Trigger)
            || (strategy.AllowedLateness > 0 && strategy.ClosingBehavior == ClosingBehavior.Types.Enum.EmitAlways));
}
