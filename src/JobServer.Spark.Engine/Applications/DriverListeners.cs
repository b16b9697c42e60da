using System.Net;
using System.Net.NetworkInformation;
using System.Net.Sockets;
using JobServer.Model;
using JobServer.Spark.Bridge.Connections;
using Microsoft.Extensions.Logging;

namespace JobServer.Spark.Engine.Applications;

/// <summary>
/// The server's ports for its drivers to connect to. Each is opened when first needed, so the server listens on the network only
/// once a driver runs in the cluster. Any thread may call it.
/// </summary>
internal sealed class DriverListeners(SparkSettings settings, ILogger log) : IDisposable
{
    private readonly Lock _lock = new();
    private BridgeListener? _loopback;
    private BridgeListener? _cluster;

    /// <returns>The listener, and the name by which the driver is to reach it.</returns>
    /// <exception cref="FailureException">The port cannot be opened.</exception>
    public (BridgeListener Listener, string Host) Open(bool driverIsInCluster)
    {
        try
        {
            lock (_lock)
            {
                if (!driverIsInCluster)
                {
                    _loopback ??= new BridgeListener(IPAddress.Loopback, port: 0, log);
                    return (_loopback, "127.0.0.1");
                }

                var host = settings.CallbackHost ?? FindOwnHost();
                _cluster ??= new BridgeListener(BindAddressFor(host), settings.CallbackPort, log);
                return (_cluster, host);
            }
        }
        catch (SocketException e)
        {
            throw FailureException.Fatal(
                $"The server cannot listen for its Spark driver (--driver-callback-port {settings.CallbackPort}): {e.Message}", e);
        }
    }

    public void Dispose()
    {
        _loopback?.Dispose();
        _cluster?.Dispose();
    }

    private static IPAddress BindAddressFor(string host)
    {
        if (host == "localhost")
        {
            return IPAddress.Loopback;
        }

        if (IPAddress.TryParse(host, out var address) && IPAddress.IsLoopback(address))
        {
            return address;
        }

        // Any other name may be that of a service or a forwarded port, so it does not say which interface to bind.
        return Socket.OSSupportsIPv6 ? IPAddress.IPv6Any : IPAddress.Any;
    }

    /// <summary>Follows the variables by which Spark chooses its own address.</summary>
    private static string FindOwnHost()
    {
        var hostName = Environment.GetEnvironmentVariable("SPARK_LOCAL_HOSTNAME");
        if (hostName is not null)
        {
            return hostName;
        }

        var address = Environment.GetEnvironmentVariable("SPARK_LOCAL_IP");
        if (!string.IsNullOrEmpty(address) && address != "0.0.0.0")
        {
            return address;
        }

        // An address is better than the machine's name, because nobody else can resolve the name of a container.
        return FindOwnAddress()?.ToString() ?? Dns.GetHostName();
    }

    /// <summary>Prefers an interface that has a gateway, which rules out bridges such as Docker's.</summary>
    private static IPAddress? FindOwnAddress()
    {
        var interfaces = NetworkInterface.GetAllNetworkInterfaces()
            .Where(each => each.OperationalStatus != OperationalStatus.Down)
            .Select(each => each.GetIPProperties());
        foreach (var properties in interfaces.OrderByDescending(HasGateway))
        {
            foreach (var unicast in properties.UnicastAddresses)
            {
                if (unicast.Address.AddressFamily == AddressFamily.InterNetwork && !IPAddress.IsLoopback(unicast.Address))
                {
                    return unicast.Address;
                }
            }
        }

        return null;
    }

    private static bool HasGateway(IPInterfaceProperties properties) =>
        properties.GatewayAddresses.Any(gateway => !gateway.Address.Equals(IPAddress.Any));
}
