using JobServer.Testing.Sdk;

namespace JobServer.Tests.EndToEnd;

/// <summary>Turns a pipeline's results into short strings, so that a test can state values, windows and panes in one list.</summary>
internal static class ResultDescriptions
{
    /// <summary>Groups by key, and collects each pane as <c>key: values</c>, with the values sorted.</summary>
    public static Collected<string> CollectGroups<TKey, TValue>(this PCollection<(TKey, TValue)> pairs) => pairs
        .GroupByKey()
        .Map(group => $"{group.Key}: {string.Join(' ', group.Values.Order())}".TrimEnd())
        .Collect();

    /// <summary>Each element as <c>[start, end) value</c>, sorted as text.</summary>
    public static string[] InWindows<T>(this Collected<T> collected)
    {
        var descriptions = collected.Elements.Select(element => $"[{element.Window.Start}, {element.Window.End}) {element.Value}");
        return [.. descriptions.Order(StringComparer.Ordinal)];
    }

    /// <summary>Each element as <c>value (index timing)</c>, in the order of firing. A window's last pane also says "last".</summary>
    public static string[] InPanes<T>(this Collected<T> collected) =>
        [.. collected.Elements.OrderBy(element => element.Pane.Index).Select(DescribeWithPane)];

    private static string DescribeWithPane<T>(Windowed<T> element)
    {
        var last = element.Pane.IsLast ? " last" : "";
        return $"{element.Value} ({element.Pane.Index} {element.Pane.Timing}{last})";
    }
}
