using System.Net;
using System.Net.Sockets;
using JobServer.Harness.Environments;
using JobServer.Model;
using JobServer.Protocol;

namespace JobServer.Harness.Transport;

/// <summary>
/// The Fn API's listening socket, and the address that harnesses are told to dial. It is bound before Kestrel starts, because Kestrel
/// cannot take the first free port of a range.
/// </summary>
internal sealed class FnApiListener : IDisposable
{
    // The ports that Beam expects a container of Docker Desktop to publish.
    private const int FirstDockerMacPort = 8100;
    private const int LastDockerMacPort = 8200;

    private const int KeepAliveIdleSeconds = 60;
    private const int KeepAliveIntervalSeconds = 10;

    // SOL_SOCKET and SO_REUSEADDR on Linux.
    private const int LinuxSocketLevel = 1;
    private const int LinuxReuseAddress = 2;

    private readonly string _host;
    private readonly bool _hostWasGiven;
    private readonly Socket? _ipv6Reservation;

    private FnApiListener(Socket socket, string advertisedHost)
    {
        Socket = socket;
        EndPoint = (IPEndPoint)socket.LocalEndPoint!;
        _hostWasGiven = advertisedHost.Length > 0;
        _host = _hostWasGiven ? advertisedHost : DefaultHost(EndPoint.Address);
        var advertisesLoopback = !_hostWasGiven && EndPoint.Address.Equals(IPAddress.Loopback);
        if (advertisesLoopback && TryReserveIpv6Loopback(EndPoint.Port, out _ipv6Reservation))
        {
            LocalhostAddress = $"localhost:{EndPoint.Port}";
        }
    }

    public Socket Socket { get; }

    public IPEndPoint EndPoint { get; }

    /// <summary>The same address by the name localhost, or null if that name might lead elsewhere.</summary>
    public string? LocalhostAddress { get; }

    /// <param name="variable">Reads one of the worker's environment variables.</param>
    /// <exception cref="FailureException">FATAL: it cannot listen where the settings say.</exception>
    public static async Task<FnApiListener> BindAsync(FnApiSettings settings, Func<string, string?> variable, CancellationToken cancel)
    {
        var (first, last) = PortRange(settings, variable);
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
                    return new FnApiListener(socket, settings.AdvertisedHost);
                }
            }
        }
        catch (Exception e) when (e is SocketException or ArgumentException)
        {
            throw FailureException.Fatal(
                $"The Fn API cannot listen on '{settings.BindHost}': {e.Message}. Check --fn-api-host and --fn-api-ports.", e);
        }

        throw FailureException.Fatal(
            $"The Fn API has no free port from {first} to {last}. Each worker on a machine needs one: widen --fn-api-ports.");
    }

    /// <param name="fromDockerVm">The harness is in Docker Desktop's virtual machine, where this machine has a name of its own.</param>
    public string Address(bool fromDockerVm)
    {
        var host = fromDockerVm && !_hostWasGiven ? "host.docker.internal" : _host;
        var isBareIpv6 = host.Contains(':') && !host.StartsWith('[');
        return isBareIpv6 ? $"[{host}]:{EndPoint.Port}" : $"{host}:{EndPoint.Port}";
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

    private static (int First, int Last) PortRange(FnApiSettings settings, Func<string, string?> variable)
    {
        if (settings.FirstPort == 0 && variable(BeamVariables.DockerMacContainer) == "1")
        {
            return (FirstDockerMacPort, LastDockerMacPort);
        }

        var last = settings.LastPort == 0 ? settings.FirstPort : settings.LastPort;
        return (settings.FirstPort, last);
    }

    private static string DefaultHost(IPAddress bound)
    {
        var isWildcard = bound.Equals(IPAddress.Any) || bound.Equals(IPAddress.IPv6Any);
        return isWildcard ? Dns.GetHostName() : bound.ToString();
    }

    private static async Task<IPAddress> ResolveAsync(string host, CancellationToken cancel)
    {
        if (host is "" or "localhost")
        {
            return IPAddress.Loopback;
        }

        if (IPAddress.TryParse(host, out var literal))
        {
            return literal;
        }

        var addresses = await Dns.GetHostAddressesAsync(host, cancel);
        if (addresses.Length == 0)
        {
            throw new SocketException((int)SocketError.HostNotFound);
        }

        return Array.Find(addresses, address => address.AddressFamily == AddressFamily.InterNetwork) ?? addresses[0];
    }

    /// <returns>Null if the port is taken.</returns>
    private static Socket? TryListen(IPEndPoint endPoint)
    {
        var socket = new Socket(endPoint.AddressFamily, SocketType.Stream, ProtocolType.Tcp);
        try
        {
            if (endPoint.Address.Equals(IPAddress.IPv6Any))
            {
                socket.DualMode = true;
            }

            // Connections inherit these, so a harness whose machine vanishes is noticed. The harness's kernel answers them,
            // whereas a harness that is merely busy might fail to answer an HTTP/2 ping.
            socket.SetSocketOption(SocketOptionLevel.Socket, SocketOptionName.KeepAlive, true);
            socket.SetSocketOption(SocketOptionLevel.Tcp, SocketOptionName.TcpKeepAliveTime, KeepAliveIdleSeconds);
            socket.SetSocketOption(SocketOptionLevel.Tcp, SocketOptionName.TcpKeepAliveInterval, KeepAliveIntervalSeconds);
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
