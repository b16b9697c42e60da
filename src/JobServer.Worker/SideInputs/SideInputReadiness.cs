using JobServer.Model;
using JobServer.Model.Plans;
using JobServer.Protocol;
using JobServer.Storage.SideInputs;
using JobServer.Worker.Bundles;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.SideInputs;

/// <summary>An element waits until this side input's watermark has passed a time, or a pane has arrived.</summary>
internal readonly record struct SideInputWait(int Channel, long Until);

/// <summary>Whether the elements of one main window can be processed. They can if it is the default value.</summary>
/// <param name="IsFreed">A side window that they would read has been freed.</param>
/// <param name="Wait">A side input that is not ready for them. If there are several, it is the last.</param>
internal readonly record struct WindowReadiness(bool IsFreed, SideInputWait? Wait);

/// <summary>
/// Works out, for <see cref="PushbackFilter"/>, whether the side inputs are ready for each main window. A task sees one version
/// of each side input, so the results can be cached. Only the task's thread calls it.
/// </summary>
/// <remarks>
/// A side window is ready once the side input's watermark has passed its end. If the side input's trigger can fire early, it
/// is ready as soon as it has a pane.
/// </remarks>
internal sealed class SideInputReadiness(TaskDefinition task, IReadOnlyList<OpenSideInput> sideInputs, HarnessLeases harnesses)
{
    private const int MaxCachedWindows = 100_000;

    /// <summary>The side inputs that lack some window, because it is yet to come or has been freed.</summary>
    private readonly List<OpenSideInput> _partial = [.. sideInputs.Where(side => !IsComplete(side) || side.View.HasFreedUntil)];

    private readonly Dictionary<byte[], WindowReadiness> _byMainWindow = new(BytesComparer.Instance);

    /// <summary>By channel: the side inputs for which a pane can end a wait.</summary>
    private readonly Dictionary<int, OpenSideInput> _readyAtFirstPane =
        sideInputs.Where(IsReadyAtFirstPane).DistinctBy(side => side.Channel.Id).ToDictionary(side => side.Channel.Id);

    /// <summary>Whether every main window is ready, as in a stage that has no side inputs.</summary>
    public bool IsAlwaysReady => _partial.Count == 0;

    /// <summary>Whether no element will have to wait. Some may still find their side window freed.</summary>
    public bool AllAreComplete => _partial.TrueForAll(IsComplete);

    /// <summary>Finds the readiness of the elements' windows, with at most one call to the SDK for each side input.</summary>
    /// <param name="elements">Each must be in one window.</param>
    /// <returns>A lookup that has all their windows, and is valid until the next call.</returns>
    public Dictionary<byte[], WindowReadiness>.AlternateLookup<ReadOnlySpan<byte>> Resolve(ReadOnlySpan<byte> elements)
    {
        if (_byMainWindow.Count > MaxCachedWindows)
        {
            _byMainWindow.Clear();
        }

        var lookup = _byMainWindow.GetAlternateLookup<ReadOnlySpan<byte>>();
        var newWindows = new List<byte[]>();
        foreach (var element in task.Coder.In(elements))
        {
            if (lookup.TryAdd(element.Window, default))
            {
                newWindows.Add(element.Window.ToArray());
            }
        }

        if (newWindows.Count > 0)
        {
            foreach (var side in _partial)
            {
                Check(side, newWindows);
            }
        }

        return lookup;
    }

    /// <summary>Returns false if the elements that had this wait certainly still have it. It does not call the SDK.</summary>
    public bool MayHaveEnded(SideInputWait wait) => HasEndedByTime(wait) || HasPaneFrom(wait, onlyAtThatTime: true);

    /// <summary>Returns false if neither this wait nor any later one for the same side input has ended.</summary>
    public bool MayHaveEndedAtOrAfter(SideInputWait wait) => HasEndedByTime(wait) || HasPaneFrom(wait, onlyAtThatTime: false);

    private static bool IsReadyAtFirstPane(OpenSideInput side)
    {
        var canMapWindows = side.Coder.Window.IsGlobal || side.Use.MapWindows is not null;
        return canMapWindows && PlanWindowing.FiresEarly(side.Channel);
    }

    private static bool IsComplete(OpenSideInput side) => side.View.Watermark > EventTime.EndOfGlobalWindow;

    private static bool HasPane(OpenSideInput side, long maxTimestamp, ReadOnlySpan<byte> window)
    {
        using var marker = new ByteBuffer();
        SideInputKeys.WriteMarker(marker, maxTimestamp, side.Coder.Window.WithoutRunnerPrefix(window));
        return side.Table.Get(marker.Span) is not null;
    }

    private bool HasEndedByTime(SideInputWait wait)
    {
        var view = task.Spec.Views.First(view => view.Channel == wait.Channel);
        return view.Watermark > wait.Until || (view.HasFreedUntil && wait.Until <= view.FreedUntil);
    }

    /// <summary>Whether a window that ends at the wait's time, or else later, has a pane that makes it ready.</summary>
    private bool HasPaneFrom(SideInputWait wait, bool onlyAtThatTime)
    {
        if (!_readyAtFirstPane.TryGetValue(wait.Channel, out var side))
        {
            return false;
        }

        // A marker is a tag of one byte, the end of its window, and the window.
        using var firstMarker = new ByteBuffer();
        SideInputKeys.WriteMarker(firstMarker, wait.Until, window: []);
        var prefixLength = onlyAtThatTime ? firstMarker.Length : sizeof(byte);
        var found = false;
        side.Table.Scan(firstMarker.Span, prefixLength, (_, _) =>
        {
            found = true;
            return false;
        });
        return found;
    }

    /// <summary>Marks those of the main windows for which this side input is not ready.</summary>
    private void Check(OpenSideInput side, List<byte[]> mainWindows)
    {
        var firesEarly = PlanWindowing.FiresEarly(side.Channel);
        foreach (var (main, mapped) in mainWindows.Zip(MapWindows(side, mainWindows)))
        {
            var end = LastInstantRead(side, main, mapped);
            if (side.View.HasFreedUntil && end <= side.View.FreedUntil)
            {
                _byMainWindow[main] = _byMainWindow[main] with { IsFreed = true };
                continue;
            }

            var isReady = side.View.Watermark > end || (firesEarly && mapped is not null && HasPane(side, end, mapped));
            if (!isReady)
            {
                _byMainWindow[main] = _byMainWindow[main] with { Wait = new SideInputWait(side.Channel.Id, end) };
            }
        }
    }

    private long LastInstantRead(OpenSideInput side, byte[] main, byte[]? mapped)
    {
        if (mapped is not null)
        {
            return side.Coder.Window.MaxTimestamp(mapped);
        }

        var mainWindowEnd = task.Coder.Window.MaxTimestamp(main);
        return UnmappedWindows.LatestEnd(task.Plan.Unbounded, side.Channel.Windowing?.WindowFn, mainWindowEnd);
    }

    /// <summary>The side window for each main window, or null for each if the plan has no way to ask the SDK.</summary>
    private byte[]?[] MapWindows(OpenSideInput side, List<byte[]> mainWindows)
    {
        var sideWindows = new byte[]?[mainWindows.Count];
        if (side.Coder.Window.IsGlobal)
        {
            // The global window is encoded as no bytes.
            Array.Fill(sideWindows, []);
        }
        else if (side.Use.MapWindows is { } function)
        {
            MapInSdk(side, function, mainWindows, sideWindows);
        }

        return sideWindows;
    }

    private void MapInSdk(OpenSideInput side, BundleDescriptor function, List<byte[]> mainWindows, byte[]?[] sideWindows)
    {
        using var call = new WindowFnCall(harnesses, function);
        foreach (var window in mainWindows)
        {
            call.StartRequest().Write(window);
        }

        var responses = call.Run();
        while (!responses.AtEnd)
        {
            var index = call.ReadRequestIndex(ref responses);
            sideWindows[index] = responses.Read(side.Coder.Window.Wire).ToArray();
        }
    }
}
