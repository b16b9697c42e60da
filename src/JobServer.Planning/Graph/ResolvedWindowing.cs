using JobServer.Model.Triggers;
using JobServer.Protocol.Pipelines;
using Merging = JobServer.Protocol.Grouping.Types.Merging;

namespace JobServer.Planning.Graph;

/// <summary>A windowing strategy that has been checked, in the form that the plan gives to the workers and the harnesses.</summary>
internal sealed class ResolvedWindowing
{
    public ResolvedWindowing(string id, WindowingStrategy declared, ResolvedCoder wireCoder, SdkEnvironment? environment)
    {
        Id = id;
        Coder = wireCoder;
        Environment = environment;

        // The strategy goes into descriptors of any environment, and each descriptor lists only its own.
        Proto = declared.Clone();
        Proto.EnvironmentId = "";
        Proto.WindowCoderId = wireCoder.Id;
        Proto.Trigger ??= new Trigger { Default = new Trigger.Types.Default() };
        if (environment is { AlwaysRequestsEmptyPanes: true })
        {
            KeepOnlyOnTimeEmptyPane(Proto);
        }

        Merging = ChooseMerging();
        AllowsCombinerLifting = Merging != Merging.Custom
            && Proto.OutputTime == OutputTime.Types.Enum.EndOfWindow
            && !TriggerTree.CountsElements(Proto.Trigger)
            && !MayFireEmptyPanes();
    }

    public string Id { get; }

    public WindowingStrategy Proto { get; }

    /// <summary>The wire coder of its windows.</summary>
    public ResolvedCoder Coder { get; }

    /// <summary>Where its WindowFn can run, if the strategy says so.</summary>
    public SdkEnvironment? Environment { get; }

    /// <summary>Who merges its windows: nobody, the runner, or an SDK harness.</summary>
    public Merging Merging { get; }

    /// <summary>
    /// Whether combining before the shuffle gives the same results. It hides how many elements there were and what their timestamps were,
    /// so neither the trigger nor the output time may depend on those. An empty pane would also ask a CombineFn to merge no accumulators,
    /// which many cannot do.
    /// </summary>
    public bool AllowsCombinerLifting { get; }

    public bool IsGlobal => Coder.Urn == Urns.Coders.GlobalWindow;

    /// <summary>Whether its windows are of a type that only an SDK can decode.</summary>
    public bool HasCustomWindowType => Coder.Urn == Urns.Coders.CustomWindow;

    public bool IsAccumulating => Proto.AccumulationMode == AccumulationMode.Types.Enum.Accumulating;

    private static void KeepOnlyOnTimeEmptyPane(WindowingStrategy strategy)
    {
        strategy.ClosingBehavior = ClosingBehavior.Types.Enum.EmitIfNonempty;
        if (!new TriggerMachine(strategy.Trigger).WatchesWatermark)
        {
            strategy.OnTimeBehavior = OnTimeBehavior.Types.Enum.FireIfNonempty;
        }
    }

    private Merging ChooseMerging()
    {
        if (Proto.MergeStatus == MergeStatus.Types.Enum.AlreadyMerged)
        {
            return Merging.None;
        }

        if (Proto.WindowFn?.Urn == Urns.SessionWindows && Coder.Urn == Urns.Coders.IntervalWindow)
        {
            return Merging.Sessions;
        }

        return Proto.MergeStatus == MergeStatus.Types.Enum.NeedsMerge && !IsGlobal ? Merging.Custom : Merging.None;
    }

    private bool MayFireEmptyPanes()
    {
        // An accumulating pane repeats the elements of the panes before it.
        if (IsAccumulating)
        {
            return false;
        }

        var mayEmptyBeforeOnTimePane = !TriggerTree.WaitsForEndOfWindow(Proto.Trigger);
        var hasSeparateClosingPane = Proto.AllowedLateness > 0 && Proto.ClosingBehavior == ClosingBehavior.Types.Enum.EmitAlways;
        return mayEmptyBeforeOnTimePane || hasSeparateClosingPane;
    }
}
