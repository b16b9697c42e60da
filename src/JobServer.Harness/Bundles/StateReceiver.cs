using JobServer.Model;
using JobServer.Protocol.Fn;

namespace JobServer.Harness.Bundles;

/// <summary>
/// Passes the state requests of a <see cref="RemoteBundle"/> to its handler. A harness may have several state streams, so a lock keeps
/// the calls one at a time. That lock is not <see cref="DataReceiver"/>'s, so slow output does not hold up state.
/// </summary>
/// <param name="fail">Takes what the handler throws, which fails this bundle and not the stream that all bundles share.</param>
internal sealed class StateReceiver(IHarnessRequestHandler handler, Action<Exception> fail)
{
    private readonly Lock _lock = new();
    private volatile bool _closed;

    /// <param name="argument">The continuation token of a get, or the data of an append.</param>
    /// <param name="page">Takes the data of a get.</param>
    /// <param name="nextToken">The continuation token for a get's next page, if there is one.</param>
    /// <returns>False if the request was not served, because the bundle has ended or failed.</returns>
    public bool TryServe(
        StateRequest.RequestOneofCase kind, StateKey key, ReadOnlySpan<byte> argument, ByteBuffer page, out byte[]? nextToken)
    {
        nextToken = null;
        lock (_lock)
        {
            if (_closed)
            {
                return false;
            }

            try
            {
                switch (kind)
                {
                    case StateRequest.RequestOneofCase.Get:
                        nextToken = handler.OnStateGet(key, argument, page);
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

    /// <inheritdoc cref="DataReceiver.Close"/>
    public void Close() => _closed = true;

    /// <inheritdoc cref="DataReceiver.CloseAndWait"/>
    public void CloseAndWait()
    {
        Close();
        _lock.Enter();
        _lock.Exit();
    }
}
