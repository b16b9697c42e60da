using System.Text;
using JobServer.Model;
using JobServer.Protocol.Fn;

namespace JobServer.Harness.Bundles;

/// <summary>Guards a bundle's handler: calls come one at a time and stop for good at the first failure. Counts terminators.</summary>
internal sealed class BundleOutput(BoundProgram program, IHarnessRequestHandler handler, Action<Exception> fail)
{
    private readonly Lock _dataLock = new();
    private readonly Lock _stateLock = new();
    private readonly bool[] _ended = new bool[program.Sinks.Length + program.Timers.Length];
    private int _open = program.Sinks.Length + program.Timers.Length;
    private volatile bool _shut;

    /// <summary>Every sink and timer family has had its terminator.</summary>
    public bool Complete => Volatile.Read(ref _open) == 0;

    public void OnData(bool isTimers, ReadOnlySpan<byte> transform, ReadOnlySpan<byte> family, ReadOnlySpan<byte> payload, bool isLast)
    {
        var index = isTimers ? program.FindTimers(transform, family) : program.FindSink(transform);
        if (index < 0)
        {
            throw new InvalidDataException(isTimers
                ? $"It sent timers of '{Name(family)}' in '{Name(transform)}', which is not a timer family of the bundle."
                : $"It sent data for '{Name(transform)}', which is not an output of the bundle.");
        }

        lock (_dataLock)
        {
            ref var ended = ref _ended[isTimers ? program.Sinks.Length + index : index];
            if (!payload.IsEmpty && !_shut)
            {
                if (ended)
                {
                    throw new InvalidDataException($"It sent more for '{Name(transform)}' after saying that it had sent the last.");
                }

                Deliver(isTimers, index, payload);
            }

            if (isLast && !ended)
            {
                ended = true;
                Interlocked.Decrement(ref _open);
            }
        }
    }

    /// <returns>False if the request was not served, because the bundle is over.</returns>
    public bool OnState(StateRequest.RequestOneofCase kind, StateKey key, ReadOnlySpan<byte> argument, ByteBuffer page, out byte[]? token)
    {
        token = null;
        lock (_stateLock)
        {
            if (_shut)
            {
                return false;
            }

            try
            {
                switch (kind)
                {
                    case StateRequest.RequestOneofCase.Get:
                        token = handler.OnStateGet(key, argument, page);
                        break;
                    case StateRequest.RequestOneofCase.Append:
                        handler.OnStateAppend(key, argument);
                        break;
                    default:
                        handler.OnStateClear(key);
                        break;
                }

                return true;
            }
            catch (Exception e)
            {
                fail(e);
                return false;
            }
        }
    }

    /// <summary>No call to the handler starts after this.</summary>
    public void Shut() => _shut = true;

    /// <summary>Also waits for the calls that are under way.</summary>
    public void ShutAndWait()
    {
        Shut();
        _dataLock.Enter();
        _dataLock.Exit();
        _stateLock.Enter();
        _stateLock.Exit();
    }

    private static string Name(ReadOnlySpan<byte> id) => Encoding.UTF8.GetString(id[..Math.Min(id.Length, 200)]);

    private void Deliver(bool isTimers, int index, ReadOnlySpan<byte> payload)
    {
        try
        {
            if (isTimers)
            {
                handler.OnTimers(index, payload);
            }
            else
            {
                handler.OnElements(index, payload);
            }
        }
        catch (Exception e)
        {
            fail(e);
        }
    }
}
