using JobServer.Harness;
using JobServer.Model;
using JobServer.Model.WorkSharing;
using JobServer.Protocol;
using JobServer.Worker.Bundles;
using JobServer.Worker.SideInputs;

namespace JobServer.Worker.Tasks;

/// <summary>Feeds restrictions to a splittable DoFn: first the residuals of earlier bundles, and then new ones.</summary>
/// <param name="sideInputs">Serves the side inputs that the DoFn reads while it truncates a restriction.</param>
internal sealed class SplittableTask(
    TaskDefinition task,
    WorkSharingPolicy policy,
    TaskInput input,
    PushbackFilter filter,
    ElementBundler bundler,
    HarnessLeases harnesses,
    IHarnessRequestHandler sideInputs) : IDisposable
{
    /// <summary>In a drain, each unbounded restriction is first cut down to a bounded one. Null otherwise.</summary>
    private readonly BundleDescriptor? _truncate = task.Spec.Draining ? task.Stage.Splittable.Truncate : null;

    private readonly ByteBuffer _truncated = new();

    public void Run()
    {
        foreach (var residual in task.Spec.Residuals)
        {
            bundler.InputWatermark = residual.Watermark;
            Process(residual.Element.Span);
            if (policy.Checkpoint is not null)
            {
                // An unbounded restriction runs until it is checkpointed, so each needs a bundle of its own to get a turn.
                bundler.EndBundle();
            }
        }

        bundler.InputWatermark = null;
        filter.RetryPushedBack(PushbackFilter.NoKeyGroup, Process);
        while (input.MoveNext())
        {
            Process(filter.FilterNew(input.Elements));
        }

        bundler.EndBundle();
    }

    public void Dispose() => _truncated.Dispose();

    private void Process(ReadOnlySpan<byte> restrictions)
    {
        if (_truncate is null || restrictions.IsEmpty)
        {
            bundler.Write(restrictions);
            return;
        }

        bundler.EndBundle();
        _truncated.Clear();
        SdkCall.Run(harnesses, _truncate, restrictions, _truncated, sideInputs);
        bundler.Write(_truncated.Span);
    }
}
