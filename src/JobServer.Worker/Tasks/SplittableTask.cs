using JobServer.Harness;
using JobServer.Model;
using JobServer.Protocol;
using JobServer.Worker.Bundles;
using JobServer.Worker.SideInputs;

namespace JobServer.Worker.Tasks;

/// <summary>
/// Feeds restrictions to a bounded splittable DoFn, or to an unbounded one that is draining: first the residuals of earlier
/// bundles, and then new ones.
/// </summary>
/// <param name="sideInputs">Serves the side inputs that the DoFn reads while it truncates a restriction.</param>
internal sealed class SplittableTask(
    TaskDefinition task,
    TaskInput input,
    PushbackFilter filter,
    ElementBundler bundler,
    HarnessLeases harnesses,
    IHarnessRequestHandler sideInputs) : IDisposable
{
    /// <summary>In a drain, each unbounded restriction is first cut down to a bounded one. Null otherwise.</summary>
    private readonly BundleDescriptor? _truncate = task.Spec.Draining ? task.Stage.Splittable.Truncate : null;

    private readonly ByteBuffer _truncated = new();

    public void Run(IEnumerable<Residual> residuals)
    {
        foreach (var residual in residuals)
        {
            bundler.InputWatermark = residual.Watermark;
            Process(residual.Element.Span);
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
