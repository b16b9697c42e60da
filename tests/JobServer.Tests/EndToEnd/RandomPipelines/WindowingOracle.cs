using JobServer.Testing.Sdk;

namespace JobServer.Tests.EndToEnd.RandomPipelines;

/// <summary>Works out from Beam's model what the pipeline of a case must give. It shares no code with the runner.</summary>
/// <param name="streaming">In a batch all elements arrive together, and none is late.</param>
internal sealed class WindowingOracle(WindowingCase testCase, bool streaming)
{
    private readonly List<InputElement> _elements = testCase.Elements();

    /// <summary>How many elements are dropped as late. One that is in several windows counts once for each.</summary>
    public long DroppedCount => _elements.Sum(element => WindowsOf(element).Count(window => IsDropped(element, window)));

    /// <summary>Puts sums in the form in which they are compared: sorted text, with the bits in hexadecimal.</summary>
    public static string[] Describe(Dictionary<(string Key, TimeWindow Window), long> sums)
    {
        var descriptions = new List<string>();
        foreach (var ((key, window), bits) in sums)
        {
            descriptions.Add($"{key} [{window.Start}, {window.End}) {bits:x}");
        }

        return [.. descriptions.Order(StringComparer.Ordinal)];
    }

    /// <summary>For each key and window, the elements that are in it and were not dropped.</summary>
    public string[] FinalSums()
    {
        var sums = new Dictionary<(string Key, TimeWindow Window), long>();
        foreach (var element in _elements)
        {
            foreach (var window in WindowsOf(element).Where(window => !IsDropped(element, window)))
            {
                sums[(element.Key, window)] = sums.GetValueOrDefault((element.Key, window)) + element.Bit;
            }
        }

        return Describe(sums);
    }

    /// <summary>For each element, the elements that it sees in the side input: all that arrived before it or with it.</summary>
    public List<(long Bit, long SeenBits)> SideInputReads()
    {
        var reads = new List<(long Bit, long SeenBits)>();
        foreach (var reader in _elements)
        {
            var visible = _elements.Where(other => ArrivalOf(other) <= ArrivalOf(reader));
            reads.Add((reader.Bit, visible.Sum(other => other.Bit)));
        }

        return reads;
    }

    /// <summary>This is equal for the elements that a Reshuffle by key must give to one bundle.</summary>
    public (string Key, int Arrival) KeyAndArrivalOf(long bit)
    {
        var element = _elements.Single(candidate => candidate.Bit == bit);
        return (element.Key, ArrivalOf(element));
    }

    private int ArrivalOf(InputElement element) => streaming ? element.ArrivalIndex : 0;

    private bool IsDropped(InputElement element, TimeWindow window)
    {
        var expiry = window.End - 1 + testCase.AllowedLateness;
        return streaming && expiry < element.Watermark;
    }

    private IEnumerable<TimeWindow> WindowsOf(InputElement element)
    {
        if (testCase.WindowFn == WindowFnKind.Sessions)
        {
            yield return SessionOf(element);
            yield break;
        }

        for (var index = -WindowingCase.TimestampLimit; index < WindowingCase.TimestampLimit; index++)
        {
            var start = index * testCase.Period;
            var end = start + testCase.WindowSize;
            if (start <= element.Time && element.Time < end)
            {
                yield return new TimeWindow(start, end);
            }
        }
    }

    /// <summary>Extends the session in both directions, for as long as the key's next element is less than the gap away.</summary>
    private TimeWindow SessionOf(InputElement element)
    {
        var gap = testCase.WindowSize;
        var times = _elements.Where(other => other.Key == element.Key).Select(other => other.Time).ToList();

        var first = element.Time;
        foreach (var time in times.OrderDescending())
        {
            if (time < first && first < time + gap)
            {
                first = time;
            }
        }

        var last = element.Time;
        foreach (var time in times.Order())
        {
            if (last < time && time < last + gap)
            {
                last = time;
            }
        }

        return new TimeWindow(first, last + gap);
    }
}
