using Google.Protobuf;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Protocol;
using JobServer.Protocol.Fn;
using JobServer.Worker.Sources;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Bundles;

/// <summary>
/// Converts the unfinished part of a restriction, as a harness returns it, to the runner's form. See DelayedBundleApplication in
/// https://github.com/apache/beam/blob/master/model/fn-execution/src/main/proto/org/apache/beam/model/fn_execution/v1/beam_fn_api.proto.
/// </summary>
internal static class ResidualRoots
{
    private const int MillisPerSecond = 1000;
    private const int NanosPerMilli = 1_000_000;

    /// <param name="bundleInput">The elements that the bundle was given.</param>
    public static Residual ToResidual(DelayedBundleApplication root, TaskDefinition task, ReadOnlySpan<byte> bundleInput)
    {
        if (root.Application is not { } application)
        {
            throw new InvalidDataException("The harness returned a residual with no element.");
        }

        var element = application.Element;
        if (task.Stage.BareWindowKeys && task.Coder.Window.Wire.Kind == CoderShape.Types.Kind.CustomWindow)
        {
            element = RestoreWindows(element.Span, task.Coder.Window, WindowsOf(bundleInput, task.Coder));
        }

        // A residual that has no watermark may produce output at any time.
        var watermarks = application.OutputWatermarks.Values.Select(time => ToMillis(time.Seconds, time.Nanos));
        return new Residual
        {
            Element = element,
            Watermark = watermarks.DefaultIfEmpty(EventTime.Min).Min(),
            ResumeDelayMillis = ResumeDelayMillis(root),

            // The bundle has started this restriction and not finished it, so it may never end.
            Reader = task.Stage.Splittable is { Unbounded: true } ? ReaderRegistry.NewReaderId() : "",
        };
    }

    /// <summary>The coordinator turns the delay into an instant, since a worker's clock may differ from its own.</summary>
    private static long ResumeDelayMillis(DelayedBundleApplication root)
    {
        if (root.RequestedTimeDelay is not { } delay)
        {
            return 0;
        }

        // Rounded up, so that the DoFn is never resumed early.
        return Math.Max(0, ToMillis(delay.Seconds, delay.Nanos + (NanosPerMilli - 1)));
    }

    private static long ToMillis(long seconds, int nanos)
    {
        // The seconds are bounded first, to just outside Beam's time line, so that the product cannot overflow.
        var bounded = Math.Clamp(seconds, (EventTime.Min / MillisPerSecond) - 1, (EventTime.Max / MillisPerSecond) + 1);
        return EventTime.Clamp((bounded * MillisPerSecond) + (nanos / NanosPerMilli));
    }

    private static HashSet<byte[]> WindowsOf(ReadOnlySpan<byte> elements, ElementCoder coder)
    {
        var windows = new HashSet<byte[]>(BytesComparer.Instance);
        foreach (var element in coder.In(elements))
        {
            var reader = new ByteReader(element.Bytes);
            reader.ReadTimestamp();
            windows.UnionWith(coder.Window.Wire.ReadIterable(ref reader));
        }

        return windows;
    }

    /// <summary>
    /// Java writes a residual's custom windows bare: with the WindowFn's own coder, which only Java can read, and without the
    /// timestamp and length that the ports add. Each is a window of the bundle's input, though, so it can be recognized.
    /// </summary>
    private static ByteString RestoreWindows(ReadOnlySpan<byte> element, WindowCoder coder, HashSet<byte[]> inputWindows)
    {
        using var restored = new ByteBuffer();
        var reader = new ByteReader(element);
        restored.WriteTimestamp(reader.ReadTimestamp());
        var windowCount = reader.ReadInt32();
        restored.WriteInt32(windowCount);
        for (var i = 0; i < windowCount; i++)
        {
            var window = RecognizeWindow(reader.Rest, coder, inputWindows);
            reader.Read(coder.WithoutRunnerPrefix(window).Length);
            restored.Write(window);
        }

        restored.Write(reader.Rest);
        return ByteString.CopyFrom(restored.Span);
    }

    /// <summary>The longest of the input's windows whose bare form the bytes start with.</summary>
    private static byte[] RecognizeWindow(ReadOnlySpan<byte> bytes, WindowCoder coder, HashSet<byte[]> inputWindows)
    {
        byte[]? longest = null;
        foreach (var window in inputWindows)
        {
            if (bytes.StartsWith(coder.WithoutRunnerPrefix(window)) && (longest is null || window.Length > longest.Length))
            {
                longest = window;
            }
        }

        if (longest is null)
        {
            throw new InvalidDataException("The harness returned a residual in a window that its input was not in.");
        }

        return longest;
    }
}
