using JobServer.Model;
using JobServer.Protocol;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Groups;

/// <summary>
/// Keeps each window of a streaming combine at one accumulator, for <see cref="TriggeredGrouping"/>. If the GroupByKey is not a
/// combine's, it does nothing. Only the task's thread calls it.
/// </summary>
/// <remarks>
/// A lifted combine receives accumulators, so those are a window's <see cref="OpenWindow.Values"/>. Any other receives the input values,
/// and the SDK turns them into <see cref="OpenWindow.Precombined"/> accumulators before the window fires or is stored. A window from a
/// checkpoint that has all its input values takes the same path, when it next changes or fires.
/// </remarks>
internal sealed class WindowCombiner(TaskDefinition task, HarnessLeases harnesses, AttemptReporter reporter)
{
    /// <summary>Accumulators that are this small together are always merged.</summary>
    private const int MaxCheapMergeBytes = 1 << 10;

    /// <summary>
    /// A larger accumulator is merged with new ones only when it is at most this many times their size. One that keeps its inputs, such
    /// as a list, would otherwise be sent and stored whole in every round.
    /// </summary>
    private const int MaxMergedToNewRatio = 8;

    /// <summary>A request to merge holds this much, or two accumulators if those are larger.</summary>
    private const int TargetRequestBytes = 4 << 20;

    private const int MaxRequestBytes = 512 << 20;

    private readonly Combining? _combining = task.Stage.Grouping?.Combining;

    /// <summary>Half the limit on an element's size leaves room for the key, and for a result that is larger than its parts.</summary>
    private readonly int _maxRequestBytes = task.Job.MaxElementBytes > 0 ? task.Job.MaxElementBytes / 2 : MaxRequestBytes;

    /// <summary>The bag that a pane of the window holds.</summary>
    public WindowBag ContentsOf(OpenWindow window) => _combining?.Precombine is null ? window.Values : window.Precombined;

    /// <summary>Turns the windows' input values into accumulators, unless they are accumulators already.</summary>
    public void Precombine(List<OpenWindow> windows)
    {
        if (_combining?.Precombine is not { } step)
        {
            return;
        }

        var valueCoder = task.ChannelCoder.Value.Parts[1];
        using var call = new CombineFnCall(task, harnesses, reporter, step);
        foreach (var window in windows)
        {
            window.Values.Read(values =>
            {
                var reader = new ByteReader(values);
                while (!reader.AtEnd)
                {
                    call.StartRequest(window.Key, window.Precombined).Write(reader.Read(valueCoder));
                }
            });
            window.Values.Clear();
        }

        call.Flush();
    }

    /// <summary>Merges the accumulators of each window, where that is worth its cost.</summary>
    public void MergeAccumulators(List<OpenWindow> windows)
    {
        if (_combining is null)
        {
            return;
        }

        using var call = new CombineFnCall(task, harnesses, reporter, _combining.MergeAccumulators);
        var merging = windows.FindAll(IsWorthMerging);
        while (merging.Count > 0)
        {
            var countsBefore = merging.ToDictionary(window => window, window => ContentsOf(window).Count);
            foreach (var window in merging)
            {
                RequestMerges(call, window);
            }

            call.Flush();
            foreach (var window in merging)
            {
                window.MergedBytes = ContentsOf(window).Bytes;
            }

            // A window that took several requests has an accumulator from each. It goes round again for as long as they get fewer.
            merging.RemoveAll(window => ContentsOf(window).Count == 1 || ContentsOf(window).Count >= countsBefore[window]);
        }
    }

    private bool IsWorthMerging(OpenWindow window)
    {
        var accumulators = ContentsOf(window);
        if (accumulators.Count <= 1)
        {
            return false;
        }

        var newBytes = accumulators.Bytes - window.MergedBytes;
        return accumulators.Bytes <= MaxCheapMergeBytes || window.MergedBytes <= newBytes * MaxMergedToNewRatio;
    }

    /// <summary>Takes the accumulators out of the window, in as few requests as their size allows.</summary>
    private void RequestMerges(CombineFnCall call, OpenWindow window)
    {
        var accumulatorCoder = task.Coder.Value.Parts[1].Parts[0];
        var bag = ContentsOf(window);
        using var request = new ByteBuffer();
        var count = 0;
        bag.Drain(accumulators =>
        {
            var reader = new ByteReader(accumulators);
            while (!reader.AtEnd)
            {
                var accumulator = reader.Read(accumulatorCoder);
                var maxBytes = count > 1 ? Math.Min(TargetRequestBytes, _maxRequestBytes) : _maxRequestBytes;
                if ((long)request.Length + accumulator.Length > maxBytes)
                {
                    EndRequest();
                }

                request.Write(accumulator);
                count++;
            }
        });
        EndRequest();

        void EndRequest()
        {
            if (count > 1)
            {
                var iterable = call.StartRequest(window.Key, bag);
                iterable.WriteInt32(count);
                iterable.Write(request.Span);
            }
            else if (count == 1)
            {
                bag.Append(request.Span, count);
            }

            request.Clear();
            count = 0;
        }
    }
}
