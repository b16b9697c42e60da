using JobServer.Model.Triggers;
using JobServer.Protocol;

namespace JobServer.Model.Plans;

/// <summary>
/// Answers questions about a plan's windowing strategies. They are Beam's pipeline messages, which the coordinator does not reference.
/// </summary>
public static class PlanWindowing
{
    private static readonly string[] ForwardMappingWindowFns = ["beam:window_fn:fixed_windows:v1", "beam:window_fn:sliding_windows:v1"];

    public static long AllowedLateness(Stage stage) => EventTime.Clamp(stage.Windowing?.AllowedLateness ?? 0);

    /// <summary>
    /// Whether an element always reads a window of this side input that ends with its own window or later. That holds for fixed and
    /// sliding windows. A custom WindowFn may map to a window any distance in the past.
    /// </summary>
    public static bool MapsWindowsForward(Channel sideInput) => ForwardMappingWindowFns.Contains(sideInput.Windowing?.WindowFn?.Urn);

    /// <summary>Whether a side input's window is ready as soon as it has a pane, and not only when the watermark has passed it.</summary>
    public static bool FiresEarly(Channel sideInput) => new TriggerMachine(sideInput.Windowing?.Trigger).FiresEarly;
}
