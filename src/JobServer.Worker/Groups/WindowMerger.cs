using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Protocol;
using JobServer.Worker.Bundles;
using JobServer.Worker.Tasks;
using Kind = JobServer.Protocol.CoderShape.Types.Kind;

namespace JobServer.Worker.Groups;

/// <summary>Windows that become one. The result may be among the sources.</summary>
internal sealed record WindowMerge(byte[] Result, List<byte[]> Sources);

/// <summary>
/// Works out for <see cref="TriggeredGrouping"/> which windows merge. It merges sessions itself, and asks the SDK about any
/// other WindowFn.
/// </summary>
internal sealed class WindowMerger(TaskDefinition task, HarnessLeases harnesses)
{
    /// <returns>For each key, its merges. Windows that merge with no other are left out.</returns>
    public List<WindowMerge>[] Merge(List<List<byte[]>> windowsByKey)
    {
        if (task.Stage.Grouping.MergeWindows is { } function)
        {
            return MergeInSdk(function, windowsByKey);
        }

        return [.. windowsByKey.Select(MergeSessions)];
    }

    /// <summary>Sorts the windows by their start, and merges each run of them that overlap.</summary>
    private static List<WindowMerge> MergeSessions(List<byte[]> windows)
    {
        var sorted = windows
            .Select(window => (Interval: WindowCoder.ReadInterval(window), Encoded: window))
            .OrderBy(window => window.Interval)
            .ToList();
        var merges = new List<WindowMerge>();
        var first = 0;
        while (first < sorted.Count)
        {
            var (start, end) = sorted[first].Interval;
            var next = first + 1;
            while (next < sorted.Count && sorted[next].Interval.Start < end)
            {
                end = Math.Max(end, sorted[next].Interval.End);
                next++;
            }

            if (next - first > 1)
            {
                using var session = new ByteBuffer();
                WindowCoder.WriteInterval(session, start, end);
                List<byte[]> sources = [.. sorted[first..next].Select(window => window.Encoded)];
                merges.Add(new WindowMerge(session.ToArray(), sources));
            }

            first = next;
        }

        return merges;
    }

    /// <summary>
    /// A request is an iterable of windows. Its response is an iterable of the windows that did not merge, and then an iterable
    /// of merges. Each of those is a KV of the result and an iterable of its sources.
    /// </summary>
    private List<WindowMerge>[] MergeInSdk(BundleDescriptor function, List<List<byte[]>> windowsByKey)
    {
        using var call = new WindowFnCall(harnesses, function);
        foreach (var windows in windowsByKey)
        {
            var request = call.StartRequest();
            request.WriteInt32(windows.Count);
            foreach (var window in windows)
            {
                request.Write(window);
            }
        }

        var windowCoder = task.ChannelCoder.Window.Wire;
        var mergeCoder = CreateMergeCoder();
        List<WindowMerge>[] mergesByKey = [.. windowsByKey.Select(_ => new List<WindowMerge>())];
        var responses = call.Run();
        while (!responses.AtEnd)
        {
            var merges = mergesByKey[call.ReadRequestIndex(ref responses)];

            // Skip the windows that did not merge.
            windowCoder.ReadIterable(ref responses);
            foreach (var encodedMerge in mergeCoder.ReadIterable(ref responses))
            {
                var merge = new ByteReader(encodedMerge);
                var result = merge.Read(windowCoder).ToArray();
                var sources = windowCoder.ReadIterable(ref merge);
                merges.Add(new WindowMerge(result, sources));
            }
        }

        return mergesByKey;
    }

    private WireCoder CreateMergeCoder()
    {
        var window = task.Plan.Channels[task.Stage.InputChannel].Shape.Window;
        var sources = new CoderShape { Kind = Kind.Iterable, Parts = { window } };
        return new WireCoder(new CoderShape { Kind = Kind.Kv, Parts = { window, sources } });
    }
}
