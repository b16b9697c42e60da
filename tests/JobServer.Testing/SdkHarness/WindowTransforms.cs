using JobServer.Testing.Sdk;

namespace JobServer.Testing.SdkHarness;

/// <summary>The transforms by which a runner has the harness run a WindowFn. Each method returns the code for one element.</summary>
internal static class WindowTransforms
{
    public static Action<WindowedValue> Assign(TransformRunner runner, WindowFn fn) => element =>
    {
        foreach (var single in element.Explode())
        {
            runner.Emit(single with { Windows = [.. fn.Assign(single.Timestamp, single.Value)] });
        }
    };

    /// <summary>Takes <c>(nonce, main window)</c>, and gives <c>(nonce, side input's window)</c>.</summary>
    public static Action<WindowedValue> Map(TransformRunner runner, WindowFn fn) => element =>
    {
        var nonce = element.Value.Key();
        var mainWindow = (TimeWindow)element.Value.Value();
        runner.Emit(element with { Value = (nonce, fn.Map(mainWindow)) });
    };

    /// <summary>Takes <c>(nonce, windows)</c>, and gives <c>(nonce, (unmerged windows, [(merged window, its parts)]))</c>.</summary>
    public static Action<WindowedValue> Merge(TransformRunner runner, WindowFn fn) => element =>
    {
        var nonce = element.Value.Key();
        var windows = element.Value.Value().Items().Cast<TimeWindow>().ToList();
        var merges = fn.Merge!(windows).ToList();
        var unmerged = windows.Except(merges.SelectMany(merge => merge.Parts));
        runner.Emit(element with { Value = (nonce, (unmerged, merges)) });
    };
}
