using JobServer.Model;
using JobServer.Worker.Bundles;
using JobServer.Worker.Tasks;

namespace JobServer.Worker.SideInputs;

/// <summary>Lets elements through to the harness if the side inputs are ready for their window, and parks the rest.</summary>
internal sealed class SideInputGate(Attempt attempt, SideInputReader views, Parking parking) : IDisposable
{
    private const int MostWindowsRemembered = 100_000;

    private readonly List<SideInput> _unfinished = [.. views.All.Where(side => side.View.Watermark <= EventTime.EndOfGlobalWindow)];

    /// <summary>For each main window: the channel that it waits for and until when, or null.</summary>
    private readonly Dictionary<byte[], (int Channel, long Until)?> _waits = new(BytesComparer.Instance);
    private readonly ByteBuffer _exploded = new();
    private readonly ByteBuffer _ready = new();

    /// <summary>Whether every side input is complete, so nothing will wait for one.</summary>
    public bool IsOpen => _unfinished.Count == 0;

    /// <summary>Like <see cref="Admit"/>, for input that is new in this round, and so not yet stable.</summary>
    public ReadOnlySpan<byte> AdmitNew(ReadOnlySpan<byte> elements, int keyGroup = Parking.NoKeyGroup)
    {
        if (!attempt.Spec.ParkInput)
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
    public ReadOnlySpan<byte> Admit(ReadOnlySpan<byte> elements, int keyGroup = Parking.NoKeyGroup)
    {
        if (IsOpen)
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
        var waits = _waits.GetAlternateLookup<ReadOnlySpan<byte>>();
        foreach (var element in attempt.Coder.In(_exploded.Span))
        {
            if (waits[element.Window] is { } wait)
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
        ViewKeys.WriteMarker(marker, maxTimestamp, side.Coder.Window.Bare(window));
        return side.Table.Get(marker.Span) is not null;
    }

    private void LearnWindows(ReadOnlySpan<byte> elements)
    {
        if (_waits.Count > MostWindowsRemembered)
        {
            _waits.Clear();
        }

        var unknown = new List<byte[]>();
        var waits = _waits.GetAlternateLookup<ReadOnlySpan<byte>>();
        foreach (var element in attempt.Coder.In(elements))
        {
            if (waits.TryAdd(element.Window, null))
            {
                unknown.Add(element.Window.ToArray());
            }
        }

        foreach (var side in unknown.Count == 0 ? [] : _unfinished)
        {
            var triggered = ViewBuilder.IsTriggered(side.Channel);
            foreach (var (main, mapped) in unknown.Zip(MapWindows(side, unknown)))
            {
                var end = LastInstantRead(side, main, mapped);
                if (side.View.Watermark <= end && !(triggered && mapped is not null && HasPane(side, end, mapped)))
                {
                    _waits[main] = (side.Channel.Id, end);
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
}
