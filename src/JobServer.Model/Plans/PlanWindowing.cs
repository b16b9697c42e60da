using JobServer.Model.Triggers;
using JobServer.Protocol;

namespace JobServer.Model.Plans;

/// <summary>What the coordinator needs to know of a plan's windowing strategies, which it cannot read since they are Beam's messages.</summary>
public static class PlanWindowing
{
    private static readonly string[] ForwardMappingWindowFns = ["beam:window_fn:fixed_windows:v1", "beam:window_fn:sliding_windows:v1"];

    public static long AllowedLateness(Stage stage) => EventTime.Clamp(stage.Windowing?.AllowedLateness ?? 0);

    /// <summary>
    /// Whether an element reads no window of this side input that ends before its own. A custom WindowFn may look back any distance.
    /// </summary>
    public static bool MapsWindowsForward(Channel sideInput) => ForwardMappingWindowFns.Contains(sideInput.Windowing?.WindowFn?.Urn);

    /// <summary>Whether a side input's window is ready as soon as it has a pane, and not only when the watermark has passed it.</summary>
    public static bool FiresEarly(Channel sideInput) => new TriggerMachine(sideInput.Windowing?.Trigger).FiresEarly;
}
