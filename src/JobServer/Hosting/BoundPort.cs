using System.Net;
using System.Net.Sockets;

namespace JobServer.Hosting;

/// <summary>One of the server's ports, with a listening socket on each address of a host. Kestrel accepts on these sockets.</summary>
internal sealed record BoundPort(string Host, int Port, IReadOnlyList<Socket> Sockets)
{
    private const int Backlog = 512;
    private const int KeepAliveSeconds = 60;

    public IReadOnlyList<IPEndPoint> EndPoints { get; } = [.. Sockets.Select(socket => (IPEndPoint)socket.LocalEndPoint!)];

    public bool IsLoopback => EndPoints.All(endPoint => IPAddress.IsLoopback(endPoint.Address));

    /// <summary>The address as a client on this machine would dial it.</summary>
    public string Address
    {
        get
        {
            if (Host is "0.0.0.0" or "::" or "*")
            {
                return $"localhost:{Port}";
            }

            var isIPv6 = Host.Contains(':');
            return isIPv6 ? $"[{Host}]:{Port}" : $"{Host}:{Port}";
        }
    }

    /// <summary>Listens on each address of the host that this machine has.</summary>
    /// <param name="port">0 picks a free one.</param>
    /// <exception cref="SocketException">The port is taken on some address, or the machine has none of the addresses.</exception>
    public static BoundPort Bind(string host, int port)
    {
        var sockets = new List<Socket>();
        var unavailable = new SocketException((int)SocketError.HostNotFound);
        foreach (var address in Resolve(host))
        {
            try
            {
                var socket = Listen(address, port);
                sockets.Add(socket);

                // If the system picked the port for the first address, the other addresses must use the same one.
                port = ((IPEndPoint)socket.LocalEndPoint!).Port;
            }
            catch (SocketException e) when (e.SocketErrorCode is SocketError.AddressNotAvailable or SocketError.AddressFamilyNotSupported)
            {
                // Many containers have no IPv6, so one missing address is no error.
                unavailable = e;
            }
            catch
            {
                Close(sockets);
                throw;
            }
        }

        if (sockets.Count == 0)
        {
            throw unavailable;
        }

        return new BoundPort(host, port, sockets);
    }

    public void Close() => Close(Sockets);

    private static void Close(IEnumerable<Socket> sockets)
    {
        foreach (var socket in sockets)
        {
            socket.Dispose();
        }
    }

    private static IPAddress[] Resolve(string host)
    {
        if (host.Equals("localhost", StringComparison.OrdinalIgnoreCase))
        {
            return [IPAddress.Loopback, IPAddress.IPv6Loopback];
        }

        if (host == "*")
        {
            return [Socket.OSSupportsIPv6 ? IPAddress.IPv6Any : IPAddress.Any];
        }

        if (IPAddress.TryParse(host, out var address))
        {
            return [address];
        }

        return [.. Dns.GetHostAddresses(host).Distinct()];
    }

    private static Socket Listen(IPAddress address, int port)
    {
        var socket = new Socket(address.AddressFamily, SocketType.Stream, ProtocolType.Tcp);
        try
        {
            if (address.Equals(IPAddress.IPv6Any))
            {
                socket.DualMode = true;
            }

            // Accepted connections inherit keep-alive, so one whose client has vanished is closed in the end.
            socket.SetSocketOption(SocketOptionLevel.Socket, SocketOptionName.KeepAlive, true);
            socket.SetSocketOption(SocketOptionLevel.Tcp, SocketOptionName.TcpKeepAliveTime, KeepAliveSeconds);
            socket.Bind(new IPEndPoint(address, port));
            socket.Listen(Backlog);
            return socket;
        }
        catch
        {
            socket.Dispose();
            throw;
        }
    }
}
