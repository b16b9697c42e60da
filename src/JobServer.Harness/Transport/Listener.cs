using System.Net;
using System.Net.Sockets;
using JobServer.Model;
using JobServer.Protocol;

namespace JobServer.Harness.Transport;

/// <summary>The Fn API's socket, and the address that harnesses are told to dial.</summary>
internal sealed class Listener : IDisposable
{
    private const int LinuxSocketLevel = 1;
    private const int LinuxReuseAddress = 2;

    private readonly string _host;
    private readonly bool _hostWasGiven;
    private readonly Socket? _ipv6Reservation;

    private Listener(Socket socket, FnApiSettings settings)
    {
        Socket = socket;
        EndPoint = (IPEndPoint)socket.LocalEndPoint!;
        _hostWasGiven = settings.AdvertisedHost.Length > 0;
        _host = _hostWasGiven ? settings.AdvertisedHost
            : EndPoint.Address.Equals(IPAddress.Any) || EndPoint.Address.Equals(IPAddress.IPv6Any) ? Dns.GetHostName()
            : EndPoint.Address.ToString();
        if (!_hostWasGiven && EndPoint.Address.Equals(IPAddress.Loopback) && TryReserveIpv6Loopback(EndPoint.Port, out _ipv6Reservation))
        {
            LocalhostAddress = $"localhost:{EndPoint.Port}";
        }
    }

    public Socket Socket { get; }

    public IPEndPoint EndPoint { get; }

    /// <summary>The same address by the name localhost, or null if that name might lead elsewhere.</summary>
    public string? LocalhostAddress { get; }

    /// <param name="fromDockerVm">The harness is in Docker Desktop's virtual machine, where this machine has a name of its own.</param>
    public string Address(bool fromDockerVm)
    {
        var host = fromDockerVm && !_hostWasGiven ? "host.docker.internal" : _host;
        return host.Contains(':') && !host.StartsWith('[') ? $"[{host}]:{EndPoint.Port}" : $"{host}:{EndPoint.Port}";
    }

    public static async Task<Listener> BindAsync(FnApiSettings settings, Func<string, string?> variable, CancellationToken cancel)
    {
        var (first, last) = settings.FirstPort == 0 && variable("DOCKER_MAC_CONTAINER") == "1"
            ? (8100, 8200)
            : (settings.FirstPort, settings.LastPort == 0 ? settings.FirstPort : settings.LastPort);
        if (first < 0 || last < first || last > IPEndPoint.MaxPort)
        {
            throw FailureException.Fatal($"{first}-{last} is not a range of ports. Check --fn-api-ports.");
        }

        try
        {
            var address = await ResolveAsync(settings.BindHost, cancel);
            for (var port = first; port <= last; port++)
            {
                if (TryListen(new IPEndPoint(address, port)) is { } socket)
                {
                    return new Listener(socket, settings);
                }
            }
        }
        catch (Exception e) when (e is SocketException or ArgumentException)
        {
            throw FailureException.Fatal($"The Fn API cannot listen on '{settings.BindHost}': {e.Message}. Check --fn-api-host and --fn-api-ports.", e);
        }

        throw FailureException.Fatal($"The Fn API has no free port from {first} to {last}. Each worker on a machine needs one: widen --fn-api-ports.");
    }

    public void Dispose()
    {
        Socket.Dispose();
        _ipv6Reservation?.Dispose();
    }

    /// <summary>Whoever dials localhost may try [::1] first. Holding the port there keeps another program from taking that call.</summary>
    /// <returns>False if another program has it already.</returns>
    private static bool TryReserveIpv6Loopback(int port, out Socket? reservation)
    {
        reservation = null;
        try
        {
            reservation = new Socket(AddressFamily.InterNetworkV6, SocketType.Stream, ProtocolType.Tcp);
            reservation.Bind(new IPEndPoint(IPAddress.IPv6Loopback, port));
            if (OperatingSystem.IsLinux())
            {
                // .NET binds with SO_REUSEADDR, which lets another program bind beside a socket that does not listen.
                reservation.SetRawSocketOption(LinuxSocketLevel, LinuxReuseAddress, BitConverter.GetBytes(0));
            }

            return true;
        }
        catch (SocketException e)
        {
            reservation?.Dispose();
            reservation = null;

            // Any other error means that the machine has no IPv6 loopback.
            return e.SocketErrorCode != SocketError.AddressAlreadyInUse;
        }
    }

    private static async Task<IPAddress> ResolveAsync(string host, CancellationToken cancel) =>
        host is "" or "localhost" ? IPAddress.Loopback
        : IPAddress.TryParse(host, out var address) ? address
        : (await Dns.GetHostAddressesAsync(host, cancel)).MinBy(found => found.AddressFamily) ?? throw new SocketException((int)SocketError.HostNotFound);

    private static Socket? TryListen(IPEndPoint endPoint)
    {
        var socket = new Socket(endPoint.AddressFamily, SocketType.Stream, ProtocolType.Tcp);
        try
        {
            if (endPoint.Address.Equals(IPAddress.IPv6Any))
            {
                socket.DualMode = true;
            }

            // Connections inherit these, so a harness whose machine vanishes is noticed. HTTP/2 pings would also condemn a busy one.
            socket.SetSocketOption(SocketOptionLevel.Socket, SocketOptionName.KeepAlive, true);
            socket.SetSocketOption(SocketOptionLevel.Tcp, SocketOptionName.TcpKeepAliveTime, 60);
            socket.SetSocketOption(SocketOptionLevel.Tcp, SocketOptionName.TcpKeepAliveInterval, 10);
            socket.Bind(endPoint);
            socket.Listen();
            return socket;
        }
        catch (SocketException e)
        {
            socket.Dispose();
            if (e.SocketErrorCode == SocketError.AddressAlreadyInUse)
            {
                return null;
            }

            throw;
        }
    }
}
