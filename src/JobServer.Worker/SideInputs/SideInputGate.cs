using JobServer.Model;
using JobServer.Model.Plans;
using JobServer.Storage.SideInputs;
using JobServer.Worker.Bundles;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.SideInputs;

/// <summary>
/// Lets elements through to the harness if the side inputs are ready for their window, and parks the rest. An element is dropped as late
/// if its side window has been freed, since it would read that window as empty.
/// </summary>
internal sealed class SideInputGate(Attempt attempt, SideInputReader views, PushbackWriter parking) : IDisposable
{
    private const int MaxWindowsRemembered = 100_000;

    /// <summary>The side inputs that lack some window, because it is yet to come or has been freed.</summary>
    private readonly List<SideInput> _partial =
        [.. views.All.Where(side => side.View.Watermark <= EventTime.EndOfGlobalWindow || side.View.HasFreedUntil)];

    /// <summary>By main window.</summary>
    private readonly Dictionary<byte[], Readiness> _readiness = new(BytesComparer.Instance);
    private readonly ByteBuffer _exploded = new();
    private readonly ByteBuffer _ready = new();

    /// <summary>Whether every side input is complete, so nothing will wait for one.</summary>
    public bool IsOpen => _partial.TrueForAll(side => side.View.Watermark > EventTime.EndOfGlobalWindow);

    /// <summary>Like <see cref="Admit"/>, for input that is new in this round, and so not yet stable.</summary>
    public ReadOnlySpan<byte> AdmitNew(ReadOnlySpan<byte> elements, int keyGroup = PushbackWriter.NoKeyGroup)
    {
        if (!attempt.Spec.PushBackInput)
        {
            return Admit(elements, keyGroup);
        }

        foreach (var element in attempt.Coder.In(elements))
        {
            parking.Add(element, keyGroup, null);
        }

        return [];
    }

    /// <returns>The elements that are ready, valid until the next call.</returns>
    public ReadOnlySpan<byte> Admit(ReadOnlySpan<byte> elements, int keyGroup = PushbackWriter.NoKeyGroup)
    {
        if (_partial.Count == 0)
        {
            return elements;
        }

        _exploded.Clear();
        _ready.Clear();
        foreach (var element in attempt.Coder.In(elements))
        {
            if (element.InOneWindow)
            {
                _exploded.Write(element.Bytes);
            }
            else
            {
                attempt.Coder.Explode(element, _exploded);
            }
        }

        LearnWindows(_exploded.Span);
        var byWindow = _readiness.GetAlternateLookup<ReadOnlySpan<byte>>();
        foreach (var element in attempt.Coder.In(_exploded.Span))
        {
            var readiness = byWindow[element.Window];
            if (readiness.IsFreed)
            {
                attempt.DropLate(1);
            }
            else if (readiness.Wait is { } wait)
            {
                parking.Add(element, keyGroup, wait);
            }
            else
            {
                _ready.Write(element.Bytes);
            }
        }

        return _ready.Span;
    }

    public void Dispose()
    {
        _exploded.Dispose();
        _ready.Dispose();
    }

    private static bool HasPane(SideInput side, long maxTimestamp, ReadOnlySpan<byte> window)
    {
        using var marker = new ByteBuffer();
        SideInputKeys.WriteMarker(marker, maxTimestamp, side.Coder.Window.Bare(window));
        return side.Table.Get(marker.Span) is not null;
    }

    private void LearnWindows(ReadOnlySpan<byte> elements)
    {
        if (_readiness.Count > MaxWindowsRemembered)
        {
            _readiness.Clear();
        }

        var unknown = new List<byte[]>();
        var byWindow = _readiness.GetAlternateLookup<ReadOnlySpan<byte>>();
        foreach (var element in attempt.Coder.In(elements))
        {
            if (byWindow.TryAdd(element.Window, default))
            {
                unknown.Add(element.Window.ToArray());
            }
        }

        if (unknown.Count == 0)
        {
            return;
        }

        foreach (var side in _partial)
        {
            var triggered = PlanWindowing.FiresEarly(side.Channel);
            foreach (var (main, mapped) in unknown.Zip(MapWindows(side, unknown)))
            {
                var end = LastInstantRead(side, main, mapped);
                if (side.View.HasFreedUntil && end <= side.View.FreedUntil)
                {
                    _readiness[main] = _readiness[main] with { IsFreed = true };
                }
                else if (side.View.Watermark <= end && !(triggered && mapped is not null && HasPane(side, end, mapped)))
                {
                    _readiness[main] = _readiness[main] with { Wait = (side.Channel.Id, end) };
                }
            }
        }
    }

    private long LastInstantRead(SideInput side, byte[] main, byte[]? mapped)
    {
        if (mapped is not null)
        {
            return side.Coder.Window.MaxTimestamp(mapped);
        }

        return UnmappedWindows.LatestEnd(attempt.Plan.Unbounded, side.Channel.Windowing?.WindowFn, attempt.Coder.Window.MaxTimestamp(main));
    }

    /// <summary>The side window for each main window, or null where the SDK is not asked.</summary>
    private byte[]?[] MapWindows(SideInput side, List<byte[]> windows)
    {
        var mapped = new byte[]?[windows.Count];
        if (side.Coder.Window.IsGlobal)
        {
            Array.Fill(mapped, []);
        }
        else if (side.Use.MapWindows is { } program)
        {
            using ByteBuffer questions = new(), answers = new();
            for (var i = 0; i < windows.Count; i++)
            {
                HelperBundle.WriteQuestion(questions, i);
                questions.Write(windows[i]);
            }

            HelperBundle.Run(attempt, program, questions.Span, answers);
            for (var reader = new ByteReader(answers.Span); !reader.AtEnd;)
            {
                mapped[HelperBundle.ReadAnswer(ref reader, windows.Count)] = reader.Read(side.Coder.Window.Wire).ToArray();
            }
        }

        return mapped;
    }

    /// <param name="Wait">The channel that the window waits for, and until when.</param>
    private readonly record struct Readiness(bool IsFreed, (int Channel, long Until)? Wait);
}
