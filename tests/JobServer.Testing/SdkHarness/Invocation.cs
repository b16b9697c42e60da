using JobServer.Testing.Sdk;

namespace JobServer.Testing.SdkHarness;

/// <summary>One call of a DoFn, on an element in one window or on a timer.</summary>
/// <param name="Key">Set if the DoFn is stateful.</param>
/// <param name="Timer">Set, with its <paramref name="Family"/>, if a timer fired.</param>
/// <param name="Tracker">Set if the DoFn is splittable.</param>
internal sealed record Invocation(
    TransformRunner Runner,
    WindowedValue Element,
    object? Key = null,
    TimerValue? Timer = null,
    string Family = "",
    OffsetTracker? Tracker = null);
