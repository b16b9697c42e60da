using System.Text;

namespace JobServer.Harness.Bundles;

/// <summary>
/// Passes the elements and timers that a <see cref="RemoteBundle"/> puts out to its handler, and counts their terminators. They come
/// from the data stream, or embedded in the response on the control stream, so a lock keeps the handler's calls one at a time.
/// </summary>
/// <param name="fail">Takes what the handler throws, which fails this bundle and not the stream that all bundles share.</param>
internal sealed class DataReceiver(PublishedDescriptor descriptor, IHarnessRequestHandler handler, Action<Exception> fail)
{
    /// <summary>An id in an error message comes from the harness, and could be of any length.</summary>
    private const int MaxQuotedIdBytes = 200;

    private readonly Lock _lock = new();
    private readonly bool[] _sinkEnded = new bool[descriptor.SinkIds.Length];
    private readonly bool[] _timerFamilyEnded = new bool[descriptor.TimerFamilies.Length];
    private int _openOutputs = descriptor.SinkIds.Length + descriptor.TimerFamilies.Length;
    private volatile bool _closed;

    /// <summary>Whether every sink and timer family has had its terminator.</summary>
    public bool AllOutputsEnded => Volatile.Read(ref _openOutputs) == 0;

    /// <exception cref="InvalidDataException">The harness broke the protocol.</exception>
    public void Receive(in ElementsEntry entry)
    {
        var index = entry.IsTimers ? IndexOfTimerFamily(entry) : IndexOfSink(entry);
        var ended = entry.IsTimers ? _timerFamilyEnded : _sinkEnded;
        lock (_lock)
        {
            if (!entry.Payload.IsEmpty && !_closed)
            {
                if (ended[index])
                {
                    throw new InvalidDataException(
                        $"It sent more for '{Quote(entry.TransformId)}' after saying that it had sent the last.");
                }

                Deliver(entry, index);
            }

            if (entry.IsLast && !ended[index])
            {
                ended[index] = true;
                Interlocked.Decrement(ref _openOutputs);
            }
        }
    }

    /// <summary>No call to the handler starts after this. It takes no lock, so it may be called from within such a call.</summary>
    public void Close() => _closed = true;

    /// <summary>Closes the receiver, and waits for a call to the handler that is under way.</summary>
    public void CloseAndWait()
    {
        Close();
        _lock.Enter();
        _lock.Exit();
    }

    private static string Quote(ReadOnlySpan<byte> id) => Encoding.UTF8.GetString(id[..Math.Min(id.Length, MaxQuotedIdBytes)]);

    private int IndexOfSink(in ElementsEntry entry)
    {
        var index = descriptor.IndexOfSink(entry.TransformId);
        if (index < 0)
        {
            throw new InvalidDataException($"It sent data for '{Quote(entry.TransformId)}', which is not an output of the bundle.");
        }

        return index;
    }

    private int IndexOfTimerFamily(in ElementsEntry entry)
    {
        var index = descriptor.IndexOfTimerFamily(entry.TransformId, entry.TimerFamilyId);
        if (index < 0)
        {
            throw new InvalidDataException(
                $"It sent timers of '{Quote(entry.TimerFamilyId)}' in '{Quote(entry.TransformId)}', "
                + "which is not a timer family of the bundle.");
        }

        return index;
    }

    private void Deliver(in ElementsEntry entry, int index)
    {
        try
        {
            if (entry.IsTimers)
            {
                handler.OnTimers(index, entry.Payload);
            }
            else
            {
                handler.OnElements(index, entry.Payload);
            }
        }
        catch (Exception e)
        {
            fail(e);
        }
    }
}
