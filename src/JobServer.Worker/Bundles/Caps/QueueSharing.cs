using Google.Protobuf;
using JobServer.Model.WorkSharing;
using JobServer.Protocol;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Bundles.Caps;

/// <summary>
/// Hands queued elements off to other tasks, between two capped bundles. Such bundles may each be too short for the
/// <see cref="WorkSplitter"/> to share, however much work they add up to. Only the task's thread calls it, while no bundle is open.
/// </summary>
internal sealed class QueueSharing(TaskDefinition task, WorkSharingPolicy policy, ElementQueue queue, CapResources resources)
{
    private bool _harnessIsSetUp;

    // The bundles since the last hand-off.
    private TimeSpan _workTime;
    private long _workBytes;

    /// <param name="processedBytes">The size of the input that the harness did not give back.</param>
    public void OnBundleEnded(long processedBytes, TimeSpan duration)
    {
        // The first bundle includes the DoFns' setup, which more tasks would not speed.
        if (_harnessIsSetUp)
        {
            _workTime += duration;
            _workBytes += processedBytes;
        }

        _harnessIsSetUp = true;
    }

    public void ShareIfDue()
    {
        // The policy retains the input of exactly those stages that other tasks can take work from.
        if (queue.Bytes == 0 || !policy.RetainsInput(0))
        {
            return;
        }

        // Both the work that has been seen and the work that is left must be worth a task.
        var shareLeft = Math.Min(1, (double)queue.Bytes / Math.Max(1, _workBytes));
        var observation = new WorkObservation
        {
            Elapsed = _workTime * shareLeft,
            WorkingSince = TimeSpan.Zero,
            ClaimingSince = TimeSpan.Zero,
            InputIsComplete = true,
            InputIsRetained = true,
        };
        if (!policy.IsWorthSharing(observation))
        {
            return;
        }

        using var idleSlot = resources.Host.TryBorrowSlot();
        if (policy.Decide(observation, hasIdleSlot: idleSlot is not null).FractionToKeep is { } fraction)
        {
            HandOff(fraction);
        }
    }

    private void HandOff(double fractionToKeep)
    {
        var count = queue.Count(queue.Elements);
        var kept = queue.Measure(queue.Elements, maxCount: (long)(count * fractionToKeep));
        if (kept.Count == count)
        {
            return;
        }

        var perResidual = policy.ElementsPerResidual(count - kept.Count);
        var residuals = new List<Residual>();
        var rest = queue.Elements[kept.Bytes..];
        while (!rest.IsEmpty)
        {
            var elements = rest[..queue.Measure(rest, perResidual).Bytes];
            residuals.Add(new Residual { Element = ByteString.CopyFrom(elements), Watermark = task.Coder.Read(elements).Timestamp });
            rest = rest[elements.Length..];
        }

        queue.KeepFirst(kept.Bytes);
        resources.Reporter.HandOff(residuals);
        _workTime = TimeSpan.Zero;
        _workBytes = 0;
    }
}
