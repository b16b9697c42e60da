using JobServer.Protocol;
using JobServer.Shuffle;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Bundles.Caps;

/// <summary>What the options <c>max_bundle_size</c> and <c>max_bundle_time_millis</c> allow a task's bundles.</summary>
/// <param name="MaxElements">How many elements, restrictions or timers a bundle may be given.</param>
/// <param name="MaxTime">How long the harness may spend in a bundle, or null for any time.</param>
/// <param name="HarnessSplits">Whether the harness can give back part of a running bundle. TypeScript's cannot.</param>
internal sealed record BundleCaps(long MaxElements, TimeSpan? MaxTime, bool HarnessSplits)
{
    /// <summary>.NET's timers take no longer delay than this, which is 49 days.</summary>
    private const long MaxTimerMillis = uint.MaxValue - 1;

    /// <returns>Null if no cap is set, or the task runs no bundles that end by themselves.</returns>
    public static BundleCaps? For(TaskDefinition task)
    {
        var size = task.Job.MaxBundleSize;
        var millis = task.Job.MaxBundleTimeMillis;
        if (size <= 0 && millis <= 0)
        {
            return null;
        }

        if (task.Stage.BundleDescriptor is not { } descriptor || task.Stage.Splittable is { Unbounded: true })
        {
            return null;
        }

        return new BundleCaps(
            MaxElements: size > 0 ? size : long.MaxValue,
            MaxTime: millis > 0 ? TimeSpan.FromMilliseconds(Math.Min(millis, MaxTimerMillis)) : null,
            HarnessSplits: task.Plan.Sdks.GetValueOrDefault(descriptor.EnvironmentId) != Sdk.TypeScript);
    }
}

/// <summary>The parts of an attempt that only a <see cref="CappedBundler"/> needs.</summary>
/// <param name="SortBytes">The memory for sorting the input of a stage that follows a keyed Reshuffle.</param>
internal sealed record CapResources(
    ITaskHost Host, AttemptReporter Reporter, ScratchSpace Scratch, long SortBytes, TimeProvider Time, CancellationToken Cancel);
