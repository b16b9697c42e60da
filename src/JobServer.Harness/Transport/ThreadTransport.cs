using System.Buffers;
using System.Net;
using System.Net.Sockets;
using Microsoft.AspNetCore.Connections;

namespace JobServer.Harness.Transport;

/// <summary>
/// Takes the place of Kestrel's socket transport for the Fn API. It gives Kestrel a <see cref="ThreadConnection"/> for each connection to a
/// socket that is listening already.
/// </summary>
internal sealed class ThreadTransport(FnApiListener listener, MemoryPool<byte> memory) : IConnectionListenerFactory, IConnectionListener
{
    /// <summary>A connection costs a thread even before it has shown a worker id. A harness makes about six.</summary>
    public const int MaxConnections = 4096;

    private static readonly TimeSpan AcceptRetryDelay = TimeSpan.FromMilliseconds(10);

    private volatile bool _unbound;

    public EndPoint EndPoint => listener.EndPoint;

    public ValueTask<IConnectionListener> BindAsync(EndPoint endpoint, CancellationToken cancellationToken = default) => new(this);

    public async ValueTask<ConnectionContext?> AcceptAsync(CancellationToken cancellationToken = default)
    {
        while (!_unbound)
        {
            Socket? socket = null;
            try
            {
                socket = await listener.Socket.AcceptAsync(cancellationToken);
                return new ThreadConnection(socket, memory);
            }
            catch (Exception e) when (e is SocketException or ObjectDisposedException or TaskSchedulerException)
            {
                // The peer left at once, or there are no files or threads to spare at present.
                socket?.Dispose();
                if (!_unbound)
                {
                    await Task.Delay(AcceptRetryDelay, cancellationToken);
                }
            }
        }

        return null;
    }

    public ValueTask UnbindAsync(CancellationToken cancellationToken = default) => DisposeAsync();

    public ValueTask DisposeAsync()
    {
        _unbound = true;
        listener.Dispose();
        return ValueTask.CompletedTask;
    }
}
