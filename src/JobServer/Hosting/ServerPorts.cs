using System.Net.Sockets;
using JobServer.Configuration;
using Microsoft.Extensions.Logging;

namespace JobServer.Hosting;

/// <summary>
/// The server's ports. They are bound before anything else starts, so early clients queue, and a clash is found without a race.
/// The job port, and any port that the operator chose, must be free. Another default port that is taken is replaced by a free
/// one, so that a second server on a machine needs only another <c>--job-port</c>.
/// </summary>
internal sealed class ServerPorts : IDisposable
{
    private const int AnyFreePort = 0;

    // A port that the system picks on a host's first address may be taken on its second, so the pick is repeated.
    private const int MaxAttemptsAtFreePort = 20;

    private readonly List<BoundPort> _all = [];
    private readonly ServerSettings _settings;
    private readonly ILogger _logger;

    /// <exception cref="StartupException">A port cannot be bound.</exception>
    public ServerPorts(ServerSettings settings, ILogger logger)
    {
        _settings = settings;
        _logger = logger;
        try
        {
            Job = BindOrFail(Flags.JobPort, settings.Get(Flags.JobPort));

            // Chosen ports are bound first, so that a default one never takes their place.
            Flag<int>[] flags = [Flags.ArtifactPort, Flags.ExpansionPort, Flags.UiPort];
            var bound = new Dictionary<Flag<int>, BoundPort?>();
            foreach (var flag in flags.OrderByDescending(IsChosenPort))
            {
                bound[flag] = BindSecondaryPort(flag);
            }

            Artifact = bound[Flags.ArtifactPort]!;
            Expansion = bound[Flags.ExpansionPort];
            Ui = bound[Flags.UiPort];
        }
        catch
        {
            Dispose();
            throw;
        }
    }

    public BoundPort Job { get; }

    /// <summary>This may be the same as <see cref="Job"/>.</summary>
    public BoundPort Artifact { get; }

    /// <summary>Null if the expansion service is turned off.</summary>
    public BoundPort? Expansion { get; }

    /// <summary>Null if the web UI is turned off.</summary>
    public BoundPort? Ui { get; }

    /// <summary>Each port once.</summary>
    public IReadOnlyList<BoundPort> All => _all;

    public void Dispose()
    {
        foreach (var port in _all)
        {
            port.Close();
        }
    }

    private bool IsChosenPort(Flag<int> flag) => _settings.IsSet(flag) && _settings.Get(flag) > 0;

    /// <returns>Null if the flag turns the port off.</returns>
    private BoundPort? BindSecondaryPort(Flag<int> flag)
    {
        var wanted = _settings.Get(flag);
        if (wanted < 0)
        {
            return null;
        }

        if (flag == Flags.ArtifactPort && wanted == Job.Port)
        {
            return Job;
        }

        if (_settings.IsSet(flag))
        {
            return BindOrFail(flag, wanted);
        }

        if (TryBind(flag, wanted) is { } defaultPort)
        {
            return defaultPort;
        }

        var replacement = flag == Flags.ArtifactPort ? Job : BindOrFail(flag, AnyFreePort);
        _logger.PortTaken(wanted, flag.ToString(), replacement.Port);
        return replacement;
    }

    private BoundPort BindOrFail(Flag<int> flag, int port)
    {
        var bound = TryBind(flag, port);
        if (bound is null)
        {
            throw new StartupException(
                $"Port {_settings.Get(flag)} is in use. Stop what listens there, or give another {flag}; 0 picks a free one.");
        }

        return bound;
    }

    /// <returns>Null if the port is taken.</returns>
    private BoundPort? TryBind(Flag<int> flag, int port)
    {
        // Requests are routed by their port, so two services cannot have the same one, even on different addresses.
        if (_all.Exists(other => other.Port == port))
        {
            return null;
        }

        var (host, hostFlag) = HostOf(flag);
        var attempts = port == AnyFreePort ? MaxAttemptsAtFreePort : 1;
        for (var attempt = 0; attempt < attempts; attempt++)
        {
            try
            {
                var bound = BoundPort.Bind(host.Trim('[', ']'), port);
                _all.Add(bound);
                return bound;
            }
            catch (SocketException e) when (e.SocketErrorCode == SocketError.AddressAlreadyInUse)
            {
                // The caller reports this, once no attempt is left.
            }
            catch (Exception e) when (e is SocketException or ArgumentException)
            {
                throw new StartupException($"Cannot listen on {host}, port {port} ({hostFlag}, {flag}): {e.Message.TrimEnd('.')}.", e);
            }
        }

        return null;
    }

    private (string Host, Flag HostFlag) HostOf(Flag<int> portFlag)
    {
        if (portFlag == Flags.UiPort && _settings.Get(Flags.UiHost) is { } uiHost)
        {
            return (uiHost, Flags.UiHost);
        }

        return (_settings.Get(Flags.JobHost), Flags.JobHost);
    }
}
