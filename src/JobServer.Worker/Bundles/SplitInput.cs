using Google.Protobuf;
using JobServer.Model;
using JobServer.Model.Coders;
using JobServer.Protocol;
using JobServer.Protocol.Fn;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Bundles;

/// <summary>A copy of a short bundle's input, from which to make residuals of what the harness gives back.</summary>
internal sealed class SplitInput(Attempt attempt, long? watermark) : IDisposable
{
    public const int MaxBytes = 2 << 20;

    /// <summary>Plain elements that are given back are packed into this many residuals at most.</summary>
    private const int MaxPieces = 256;

    private readonly ByteBuffer _bytes = new();

    /// <summary>If keys are kept together: the offsets at which another key group starts.</summary>
    private readonly HashSet<int> _keyGroupStarts = [];
    private List<int>? _starts;

    /// <summary>Whether the copy is whole.</summary>
    public bool CanSplit { get; private set; } = attempt.Stage.Kind is Stage.Types.Kind.Elements or Stage.Types.Kind.Groups or Stage.Types.Kind.Splittable;

    /// <summary>The elements that the harness still has. Ask only once all are written.</summary>
    public int Count => Starts.Count - 1;

    /// <summary>Where each element starts, and where the last ends.</summary>
    private List<int> Starts => _starts ??= FindStarts();

    private bool IsRestrictions => attempt.Stage.Kind == Stage.Types.Kind.Splittable;

    public void Add(ReadOnlySpan<byte> elements)
    {
        if (!IsRestrictions && _bytes.Length + elements.Length > MaxBytes)
        {
            Forget();
        }

        if (CanSplit)
        {
            _bytes.Write(elements);
        }
    }

    /// <summary>Notes that the elements added next are of another key group.</summary>
    public void StartKeyGroup()
    {
        if (CanSplit)
        {
            _keyGroupStarts.Add(_bytes.Length);
        }
    }

    /// <summary>The indices of the elements that may be the first to be given back, or null if any may.</summary>
    public List<long>? AllowedSplitPoints()
    {
        if (!attempt.KeepsKeysTogether)
        {
            return null;
        }

        return [.. Enumerable.Range(0, Count).Where(index => index > 0 && MayCutBefore(index)).Select(index => (long)index)];
    }

    public void Forget()
    {
        CanSplit = false;
        _bytes.Dispose();
    }

    /// <summary>The work that a split took from the bundle.</summary>
    public List<Residual> Take(ProcessBundleSplitResponse split)
    {
        var taken = new List<Residual>();
        var first = (int)Math.Clamp(split.ChannelSplits.Select(cut => cut.FirstResidualElement).DefaultIfEmpty(Count).Min(), 0, Count);
        var each = IsRestrictions ? 1 : ((Count - first - 1) / MaxPieces) + 1;
        var start = first;
        while (start < Count)
        {
            var end = Math.Min(Count, start + each);
            while (end < Count && !MayCutBefore(end))
            {
                end++;
            }

            var elements = _bytes.Span[Starts[start]..Starts[end]];
            taken.Add(new Residual { Element = ByteString.CopyFrom(elements), Watermark = watermark ?? attempt.Coder.Read(elements).Timestamp });
            start = end;
        }

        Starts.RemoveRange(first + 1, Count - first);
        taken.AddRange(split.ResidualRoots.Select(ResidualOf));
        return taken;
    }

    public Residual ResidualOf(DelayedBundleApplication root)
    {
        var application = root.Application ?? throw new InvalidDataException("The harness returned a residual with no element.");
        var delay = root.RequestedTimeDelay is { } asked ? Millis(asked.Seconds, asked.Nanos + 999_999) : 0;
        return new Residual
        {
            Element = attempt.Stage.BareWindowKeys && attempt.Coder.Window.Wire.Kind == CoderShape.Types.Kind.CustomWindow
                ? RestoreWindows(application.Element.Span)
                : application.Element,
            Watermark = application.OutputWatermarks.Values.Select(time => Millis(time.Seconds, time.Nanos)).DefaultIfEmpty(EventTime.Min).Min(),

            // The coordinator's clock says when this is, since a worker's may differ.
            ResumeDelayMillis = Math.Max(0, delay),
        };
    }

    public void Dispose() => _bytes.Dispose();

    private static long Millis(long seconds, int nanos) =>
        EventTime.Clamp((Math.Clamp(seconds, (EventTime.Min / 1000) - 1, (EventTime.Max / 1000) + 1) * 1000) + (nanos / 1_000_000));

    private bool MayCutBefore(int index) => !attempt.KeepsKeysTogether || _keyGroupStarts.Contains(Starts[index]);

    /// <summary>Java writes a residual's custom windows with their own coder, which only it can read. They are windows of the input, though.</summary>
    private ByteString RestoreWindows(ReadOnlySpan<byte> element)
    {
        var known = new HashSet<byte[]>(BytesComparer.Instance);
        foreach (var input in attempt.Coder.In(_bytes.Span))
        {
            var windows = new ByteReader(input.Bytes[8..]);
            known.UnionWith(attempt.Coder.Window.Wire.ReadMany(ref windows));
        }

        using var restored = new ByteBuffer();
        var reader = new ByteReader(element);
        restored.WriteTimestamp(reader.ReadTimestamp());
        var count = reader.ReadInt32();
        restored.WriteInt32(count);
        for (; count > 0; count--)
        {
            var rest = reader.Rest.ToArray();
            var window = known.Where(wire => rest.AsSpan().StartsWith(attempt.Coder.Window.Bare(wire))).MaxBy(wire => wire.Length)
                ?? throw new InvalidDataException("The harness returned a residual in a window that its input was not in.");
            reader.Read(attempt.Coder.Window.Bare(window).Length);
            restored.Write(window);
        }

        restored.Write(reader.Rest);
        return ByteString.CopyFrom(restored.Span);
    }

    private List<int> FindStarts()
    {
        List<int> starts = [0];
        foreach (var element in attempt.Coder.In(_bytes.Span))
        {
            starts.Add(starts[^1] + element.Bytes.Length);
        }

        return starts;
    }
}
