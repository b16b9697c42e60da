using JobServer.Protocol;
using JobServer.Worker.Tasks;
using Kind = JobServer.Protocol.Stage.Types.Kind;

namespace JobServer.Worker.Bundles;

/// <summary>An unbounded source is made to checkpoint after this long, or this many elements if that is not 0.</summary>
internal sealed record CheckpointRule(TimeSpan After, long Elements);

/// <summary>Gives a task's elements to its harness, and decides where bundles end. With no SDK code to run, they go straight to the output.</summary>
internal sealed class BundleFeed(Attempt attempt, BundleHandler handler) : IDisposable
{
    /// <summary>An SDK keeps each key's state in memory until the bundle ends.</summary>
    private const long StatefulBundleBytes = 2 << 20;

    private readonly BundleDescriptor? _program = attempt.Stage.BundleDescriptor;
    private readonly KeyGroupRuns? _keyGroups = attempt.KeepsKeysTogether ? new KeyGroupRuns(attempt) : null;
    private RunningBundle? _bundle;
    private bool _shareable;

    public BundleHandler Handler { get; } = handler;

    /// <summary>For bundles that start from now on.</summary>
    public CheckpointRule? Checkpoint { get; set; }

    /// <summary>The watermark of the restrictions being written, should they come back unprocessed. By default their timestamps.</summary>
    public long? InputWatermark { get; set; }

    public void Write(ReadOnlySpan<byte> elements)
    {
        if (elements.IsEmpty)
        {
            return;
        }

        if (_program is null)
        {
            if (attempt.Stage.Outputs.Count > 0)
            {
                attempt.Output.Write(0, elements);
            }

            return;
        }

        if (_keyGroups is null)
        {
            EndBundleIfFull(elements.Length);
            Open().Write(elements);
            return;
        }

        while (!elements.IsEmpty)
        {
            var length = _keyGroups.Next(elements, out var continuesPrevious);
            if (!continuesPrevious)
            {
                EndBundleIfFull(length);
                Open().AllowSplitHere();
            }

            Open().Write(elements[..length]);
            elements = elements[length..];
        }
    }

    /// <summary>Writes elements that mean something in this task only, so that the bundle is never split.</summary>
    public void WriteUnshareable(ReadOnlySpan<byte> elements)
    {
        Write(elements);
        _bundle?.ForbidSplits();
    }

    public void WriteTimers(int family, ReadOnlySpan<byte> timers) => Open().WriteTimers(family, timers);

    /// <summary>Waits for the open bundle, if there is one.</summary>
    public void EndBundle()
    {
        using var bundle = _bundle;
        _bundle = null;
        bundle?.Finish();
    }

    /// <summary>Abandons the open bundle.</summary>
    public void Dispose()
    {
        _bundle?.Dispose();
        _bundle = null;
    }

    private void EndBundleIfFull(int bytesToCome)
    {
        if (_bundle is not null && _bundle.Bytes + bytesToCome > MaxBytes(_bundle))
        {
            EndBundle();
        }
    }

    private RunningBundle Open() => _bundle ??= new RunningBundle(attempt, Handler, Checkpoint, InputWatermark);

    /// <summary>Bundles are long, since combiners and file sinks gain from that, unless they may have to be split.</summary>
    private long MaxBytes(RunningBundle bundle)
    {
        _shareable |= bundle.SlowWhileSlotIdle || attempt.Stage.Kind == Kind.Splittable;
        return Math.Min(
            attempt.Harness(_program!.EnvironmentId).MaxBundleBytes,
            attempt.Stage.Kind == Kind.Stateful ? StatefulBundleBytes : _shareable ? SplitInput.MaxBytes : long.MaxValue);
    }
}
