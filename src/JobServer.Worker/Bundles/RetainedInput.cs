using Google.Protobuf;
using JobServer.Model;
using JobServer.Model.WorkSharing;
using JobServer.Protocol;
using JobServer.Protocol.Fn;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.Bundles;

/// <summary>
/// A copy of a bundle's input. A harness that splits returns only the index of the first element that it will not process,
/// so the worker needs the elements themselves to make residuals.
/// </summary>
/// <remarks>
/// The task's thread adds elements, without a lock, until it calls <see cref="MarkComplete"/>. Only then does the
/// <see cref="WorkSplitter"/> read them, on other threads. The lock keeps those reads from overlapping with
/// <see cref="Dispose"/>, which a failed task may call at any time. After that the input has no elements.
/// </remarks>
/// <param name="watermark">See <see cref="ElementBundler.InputWatermark"/>.</param>
internal sealed class RetainedInput(TaskDefinition task, WorkSharingPolicy policy, long? watermark) : IDisposable
{
    private readonly Lock _lock = new();
    private readonly ByteBuffer _elements = new();

    /// <summary>If keys are kept together: the offsets at which another key group starts.</summary>
    private readonly HashSet<int> _keyGroupStarts = [];

    /// <summary>Where each element that the harness still has starts, and then where the last ends. Found when first needed.</summary>
    private List<int>? _offsets;

    private volatile bool _isComplete;
    private bool _disposed;

    /// <summary>How many bytes the bundle has been given, whether or not they are retained.</summary>
    public long Bytes { get; private set; }

    /// <summary>Whether the copy has all the input so far.</summary>
    public bool IsRetained { get; private set; } = policy.RetainsInput(0);

    public bool IsComplete => _isComplete;

    public bool HoldsRestrictions => task.Stage.Kind == Stage.Types.Kind.Splittable;

    public void Add(ReadOnlySpan<byte> elements)
    {
        Bytes += elements.Length;
        if (!policy.RetainsInput(Bytes))
        {
            Discard();
        }

        if (IsRetained)
        {
            _elements.Write(elements);
        }
    }

    /// <summary>Notes that the elements added next are of another key group, so that a split may fall before them.</summary>
    public void StartKeyGroup()
    {
        if (IsRetained)
        {
            _keyGroupStarts.Add(_elements.Length);
        }
    }

    /// <summary>Gives up the copy, so that the bundle is never split.</summary>
    public void Discard()
    {
        IsRetained = false;
        _elements.Dispose();
    }

    public void MarkComplete() => _isComplete = true;

    /// <summary>How many elements the harness has not given up.</summary>
    public int CountElements()
    {
        lock (_lock)
        {
            return _disposed ? 0 : Offsets().Count - 1;
        }
    }

    /// <summary>The indices of the elements that may be the first to be given up, or null if any may.</summary>
    public List<long>? AllowedSplitPoints()
    {
        if (!task.KeepsKeysTogether)
        {
            return null;
        }

        lock (_lock)
        {
            var points = new List<long>();
            var count = CountElements();
            for (var index = 1; index < count; index++)
            {
                if (MayCutBefore(index))
                {
                    points.Add(index);
                }
            }

            return points;
        }
    }

    /// <summary>Removes the work that a split took from the bundle: whole elements, and then the rest of one in progress.</summary>
    public List<Residual> TakeResiduals(ProcessBundleSplitResponse split)
    {
        lock (_lock)
        {
            if (_disposed)
            {
                return [];
            }

            // A descriptor has one source, so the transform id of a channel split is ignored. Java leaves it empty.
            var count = CountElements();
            var firstResidual = split.ChannelSplits.Select(cut => cut.FirstResidualElement).DefaultIfEmpty(count).Min();
            var residuals = TakeElementsFrom((int)Math.Clamp(firstResidual, 0, count));
            residuals.AddRange(split.ResidualRoots.Select(ToResidual));
            return residuals;
        }
    }

    public Residual ToResidual(DelayedBundleApplication root) => ResidualRoots.ToResidual(root, task, _elements.Span);

    public void Dispose()
    {
        lock (_lock)
        {
            _disposed = true;
            _elements.Dispose();
        }
    }

    private List<Residual> TakeElementsFrom(int first)
    {
        var offsets = Offsets();
        var count = offsets.Count - 1;
        var perResidual = policy.ElementsPerResidual(count - first);
        var residuals = new List<Residual>();
        var start = first;
        while (start < count)
        {
            var end = Math.Min(count, start + perResidual);
            while (end < count && !MayCutBefore(end))
            {
                end++;
            }

            var elements = _elements.Span[offsets[start]..offsets[end]];
            residuals.Add(new Residual
            {
                Element = ByteString.CopyFrom(elements),
                Watermark = watermark ?? task.Coder.Read(elements).Timestamp,
            });
            start = end;
        }

        offsets.RemoveRange(first + 1, count - first);
        return residuals;
    }

    private bool MayCutBefore(int index) => !task.KeepsKeysTogether || _keyGroupStarts.Contains(Offsets()[index]);

    private List<int> Offsets()
    {
        if (_offsets is not null)
        {
            return _offsets;
        }

        List<int> offsets = [0];
        foreach (var element in task.Coder.In(_elements.Span))
        {
            offsets.Add(offsets[^1] + element.Bytes.Length);
        }

        _offsets = offsets;
        return offsets;
    }
}
