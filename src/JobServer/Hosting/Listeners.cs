using System.Net;
using System.Net.Sockets;
using JobServer.Configuration;
using Microsoft.Extensions.Logging;

namespace JobServer.Hosting;

/// <summary>One port, on each address of a host.</summary>
internal sealed record Listener(string Host, int Port, IReadOnlyList<Socket> Sockets)
{
    public IReadOnlyList<IPEndPoint> EndPoints { get; } = [.. Sockets.Select(socket => (IPEndPoint)socket.LocalEndPoint!)];

    public bool IsLoopback => EndPoints.All(end => IPAddress.IsLoopback(end.Address));

    /// <summary>As a client on this machine would dial it.</summary>
    public string Address => Host is "0.0.0.0" or "::" or "*" ? $"localhost:{Port}" : Host.Contains(':') ? $"[{Host}]:{Port}" : $"{Host}:{Port}";
}

/// <summary>
/// The server's ports. They are bound before anything else starts, so early clients queue, and a clash is found without a race.
/// A port that the operator chose must be free. A default one that is taken gives way, so that a second server needs only another job port.
/// </summary>
internal sealed class Listeners : IDisposable
{
    private readonly List<Listener> _all = [];
    private readonly ServerSettings _settings;
    private readonly ILogger _logger;

    /// <exception cref="StartupException" />
    public Listeners(ServerSettings settings, ILogger logger)
    {
        (_settings, _logger) = (settings, logger);
        try
        {
            var host = settings.Get(Flags.JobHost);
            Job = Open(host, Flags.JobPort) ?? throw Taken(Flags.JobPort);

            // Chosen ports go first, so that a default one never takes their place.
            var bound = new Dictionary<Flag<int>, Listener?>();
            foreach (var flag in new[] { Flags.ArtifactPort, Flags.ExpansionPort, Flags.UiPort }.OrderByDescending(flag => settings.IsSet(flag) && settings.Get(flag) > 0))
            {
                bound[flag] = settings.Get(flag) < 0 ? null
                    : flag == Flags.ArtifactPort && settings.Get(flag) == Job.Port ? Job
                    : OpenOrGiveWay(flag == Flags.UiPort ? settings.Get(Flags.UiHost) ?? host : host, flag);
            }

            (Artifact, Expansion, Ui) = (bound[Flags.ArtifactPort]!, bound[Flags.ExpansionPort], bound[Flags.UiPort]);
        }
        catch
        {
            Dispose();
            throw;
        }
    }

    public Listener Job { get; }

    /// <summary>May be <see cref="Job"/>.</summary>
    public Listener Artifact { get; }

    public Listener? Expansion { get; }

    public Listener? Ui { get; }

    public IReadOnlyList<Listener> All => _all;

    public void Dispose() => _all.SelectMany(listener => listener.Sockets).ToList().ForEach(socket => socket.Dispose());

    private static IPAddress[] Resolve(string host) =>
        host.Equals("localhost", StringComparison.OrdinalIgnoreCase) ? [IPAddress.Loopback, IPAddress.IPv6Loopback]
        : host == "*" ? [Socket.OSSupportsIPv6 ? IPAddress.IPv6Any : IPAddress.Any]
        : IPAddress.TryParse(host, out var address) ? [address]
        : [.. Dns.GetHostAddresses(host).Distinct()];

    private static Socket Listen(IPAddress address, int port)
    {
        var socket = new Socket(address.AddressFamily, SocketType.Stream, ProtocolType.Tcp);
        try
        {
            if (address.Equals(IPAddress.IPv6Any))
            {
                socket.DualMode = true;
            }

            // Accepted connections inherit this, so that one whose client has vanished is closed in the end.
            socket.SetSocketOption(SocketOptionLevel.Socket, SocketOptionName.KeepAlive, true);
            socket.SetSocketOption(SocketOptionLevel.Tcp, SocketOptionName.TcpKeepAliveTime, 60);
            socket.Bind(new IPEndPoint(address, port));
            socket.Listen(512);
            return socket;
        }
        catch
        {
            socket.Dispose();
            throw;
        }
    }

    private StartupException Taken(Flag<int> flag) =>
        new($"Port {_settings.Get(flag)} is in use. Stop what listens there, or give another {flag}; 0 picks a free one.");

    private Listener OpenOrGiveWay(string host, Flag<int> flag)
    {
        if (Open(host, flag) is { } wanted)
        {
            return wanted;
        }

        var instead = _settings.IsSet(flag) ? throw Taken(flag) : flag == Flags.ArtifactPort ? Job : Open(host, flag, 0) ?? throw Taken(flag);
        _logger.PortTaken(_settings.Get(flag), flag.ToString(), instead.Port);
        return instead;
    }

    /// <returns>Null if the port is taken.</returns>
    private Listener? Open(string host, Flag<int> flag, int? other = null)
    {
        var wanted = other ?? _settings.Get(flag);

        // Requests are told apart by their port, so two listeners cannot share one, even on different addresses.
        for (var attempt = 0; attempt < (wanted == 0 ? 20 : 1) && _all.All(listener => listener.Port != wanted); attempt++)
        {
            try
            {
                var listener = Bind(host.Trim('[', ']'), wanted);
                _all.Add(listener);
                return listener;
            }
            catch (SocketException error) when (error.SocketErrorCode == SocketError.AddressAlreadyInUse)
            {
                // A port that is free on one address may be taken on the next.
            }
            catch (Exception error) when (error is SocketException or ArgumentException)
            {
                var hostFlag = flag == Flags.UiPort && _settings.IsSet(Flags.UiHost) ? (Flag)Flags.UiHost : Flags.JobHost;
                throw new StartupException($"Cannot listen on {host}, port {wanted} ({hostFlag}, {flag}): {error.Message.TrimEnd('.')}.", error);
            }
        }

        return null;
    }

    /// <exception cref="SocketException" />
    public static Listener Bind(string host, int port)
    {
        var sockets = new List<Socket>();
        SocketException? missing = null;
        foreach (var address in Resolve(host))
        {
            try
            {
                sockets.Add(Listen(address, port));
                port = ((IPEndPoint)sockets[0].LocalEndPoint!).Port;
            }
            catch (SocketException error) when (error.SocketErrorCode is SocketError.AddressNotAvailable or SocketError.AddressFamilyNotSupported)
            {
                // Many containers have no IPv6.
                missing = error;
            }
            catch
            {
                sockets.ForEach(socket => socket.Dispose());
                throw;
            }
        }

        return sockets.Count > 0 ? new Listener(host, port, sockets) : throw missing ?? new SocketException((int)SocketError.HostNotFound);
    }
}
