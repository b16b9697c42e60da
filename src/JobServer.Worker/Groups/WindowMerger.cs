using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Worker.Bundles;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Groups;

/// <summary>Windows that become one. The result may be among the sources.</summary>
internal sealed record WindowMerge(byte[] Result, List<byte[]> Sources);

/// <summary>Works out which windows merge: itself for sessions, and by asking the SDK for any other WindowFn.</summary>
internal static class WindowMerger
{
    /// <returns>For each set of windows, its merges.</returns>
    public static List<WindowMerge>[] Merge(Attempt attempt, List<List<byte[]>> sets) =>
        attempt.Stage.Grouping.MergeWindows is null ? [.. sets.Select(MergeSessions)] : AskSdk(attempt, sets);

    private static List<WindowMerge> MergeSessions(List<byte[]> windows)
    {
        var merges = new List<WindowMerge>();
        var sorted = windows.Select(window => (Span: WindowCoder.ReadInterval(window), Window: window)).OrderBy(entry => entry.Span).ToList();
        for (int first = 0, next; first < sorted.Count; first = next)
        {
            var end = sorted[first].Span.End;
            for (next = first + 1; next < sorted.Count && sorted[next].Span.Start < end; next++)
            {
                end = Math.Max(end, sorted[next].Span.End);
            }

            if (next - first > 1)
            {
                using var result = new ByteBuffer();
                WindowCoder.WriteInterval(result, sorted[first].Span.Start, end);
                merges.Add(new WindowMerge(result.ToArray(), [.. sorted[first..next].Select(entry => entry.Window)]));
            }
        }

        return merges;
    }

    private static List<WindowMerge>[] AskSdk(Attempt attempt, List<List<byte[]>> sets)
    {
        using ByteBuffer questions = new(), answers = new();
        for (var i = 0; i < sets.Count; i++)
        {
            HelperBundle.WriteQuestion(questions, i);
            questions.WriteInt32(sets[i].Count);
            sets[i].ForEach(window => questions.Write(window));
        }

        HelperBundle.Run(attempt, attempt.Stage.Grouping.MergeWindows, questions.Span, answers);
        List<WindowMerge>[] merges = [.. sets.Select(_ => new List<WindowMerge>())];
        var windows = attempt.Input.Coder.Window.Wire;
        var shape = attempt.Plan.Channels[attempt.Stage.InputChannel].Shape.Window;
        var merge = new WireCoder(new()
        {
            Kind = Protocol.CoderShape.Types.Kind.Kv,
            Parts = { shape, new Protocol.CoderShape { Kind = Protocol.CoderShape.Types.Kind.Iterable, Parts = { shape } } },
        });
        for (var reader = new ByteReader(answers.Span); !reader.AtEnd;)
        {
            var found = merges[HelperBundle.ReadAnswer(ref reader, sets.Count)];
            windows.ReadMany(ref reader);
            foreach (var encoded in merge.ReadMany(ref reader))
            {
                var parts = new ByteReader(encoded);
                found.Add(new WindowMerge(parts.Read(windows).ToArray(), windows.ReadMany(ref parts)));
            }
        }

        return merges;
    }
}
