using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Model.Metrics;
using JobServer.Protocol;
using JobServer.Worker.Bundles;
using JobServer.Worker.Tasks;
using Kind = JobServer.Protocol.CoderShape.Types.Kind;

namespace JobServer.Worker.Groups;

/// <summary>
/// Has the SDK run one step of a CombineFn for many windows at once, and appends each accumulator that comes back to the bag that it
/// was requested for. Only the task's thread calls it.
/// </summary>
/// <remarks>
/// The window of a request, and so of its responses, is the millisecond whose number is the index of that bag. Responses may be far
/// larger than their requests, so the Fn API's threads append them as they come. The task's thread waits meanwhile, so no lock is needed.
/// </remarks>
internal sealed class CombineFnCall(TaskDefinition task, HarnessLeases harnesses, AttemptReporter reporter, BundleDescriptor step)
    : IDisposable
{
    /// <summary>Requests are sent once there is this much of them.</summary>
    private const int FlushBytes = 4 << 20;

    private readonly ElementCoder _responseCoder = CreateResponseCoder(task.Stage.InputShape.Value);
    private readonly ByteBuffer _requests = new();
    private readonly ByteBuffer _nonce = new();
    private readonly List<WindowBag> _targets = [];
    private readonly HashSet<int> _answered = [];

    /// <summary>Starts the next request, and may first send the earlier ones. Consecutive requests for one bag share a window.</summary>
    /// <returns>The buffer to which the caller must append the request's value.</returns>
    public ByteBuffer StartRequest(ReadOnlySpan<byte> key, WindowBag target)
    {
        if (_requests.Length >= FlushBytes)
        {
            Flush();
        }

        if (_targets.Count == 0 || _targets[^1] != target)
        {
            _nonce.Clear();
            WindowCoder.WriteInterval(_nonce, start: _targets.Count, end: _targets.Count + 1);
            _targets.Add(target);
        }

        ElementCoder.WriteHeader(_requests, timestamp: _targets.Count - 1, _nonce.Span, Pane.NoFiring);
        _requests.Write(key);
        return _requests;
    }

    /// <summary>Sends the requests that are left, and waits until their accumulators are in their bags.</summary>
    public void Flush()
    {
        if (_targets.Count == 0)
        {
            return;
        }

        var result = SdkCall.Run(harnesses, step, _requests.Span, AppendResponses);
        if (_answered.Count < _targets.Count)
        {
            throw new InvalidDataException("The harness gave no accumulator for a window that it was asked to combine.");
        }

        // The CombineFn's own metrics count. Those of the call's ports and PCollections describe nothing in the user's pipeline.
        var transformId = task.Stage.Grouping.Combining.TransformId;
        reporter.AddMetrics(result.Metrics.Where(info => info.Labels.GetValueOrDefault(MetricSet.TransformLabel) == transformId));

        _requests.Clear();
        _targets.Clear();
        _answered.Clear();
    }

    public void Dispose()
    {
        _requests.Dispose();
        _nonce.Dispose();
    }

    /// <param name="group">The shape of a key and an iterable of its accumulators.</param>
    private static ElementCoder CreateResponseCoder(CoderShape group)
    {
        var pair = new CoderShape { Kind = Kind.Kv, Parts = { group.Parts[0], group.Parts[1].Parts[0] } };
        return new ElementCoder(new ElementShape { Window = new CoderShape { Kind = Kind.IntervalWindow }, Value = pair });
    }

    private void AppendResponses(ReadOnlySpan<byte> responses)
    {
        foreach (var response in _responseCoder.In(responses))
        {
            var index = IndexOf(response);
            _targets[index].Append(response.Value, count: 1);
            _answered.Add(index);
        }
    }

    private int IndexOf(Element response)
    {
        var window = response.Window;
        if (!response.InOneWindow)
        {
            // The coder also allows a list of one window to be written in chunks, without its count.
            var windows = new ByteReader(response.Bytes[TimestampCoder.Size..]);
            window = _responseCoder.Window.Wire.ReadIterable(ref windows).Single();
        }

        var index = WindowCoder.ReadInterval(window).Start;
        if (index < 0 || index >= _targets.Count)
        {
            throw new InvalidDataException("The harness gave an accumulator that was not asked for.");
        }

        return (int)index;
    }
}
