using System.Net;
using System.Net.NetworkInformation;
using System.Net.Sockets;
using JobServer.Model;
using JobServer.Spark.Bridge.Connections;

namespace JobServer.Spark.Engine.Applications;

/// <summary>The ports that drivers dial: loopback for those beside the server, and the network only once one runs in the cluster.</summary>
internal sealed class Callbacks(SparkSettings settings) : IDisposable
{
    private readonly Lock gate = new();
    private BridgeListener? near;
    private BridgeListener? far;

    /// <exception cref="FailureException">The port cannot be opened.</exception>
    public (BridgeListener BridgeListener, string Host) For(bool inCluster)
    {
        try
        {
            lock (gate)
            {
                if (!inCluster)
                {
                    return (near ??= new BridgeListener(IPAddress.Loopback, 0), "127.0.0.1");
                }

                // The name may be that of a service or a forwarded port, so it says nothing of which interface to bind.
                var host = settings.CallbackHost ?? OwnAddress();
                var bind = host == "localhost" ? IPAddress.Loopback
                    : IPAddress.TryParse(host, out var address) && IPAddress.IsLoopback(address) ? address
                    : Socket.OSSupportsIPv6 ? IPAddress.IPv6Any : IPAddress.Any;
                return (far ??= new BridgeListener(bind, settings.CallbackPort), host);
            }
        }
        catch (SocketException error)
        {
            throw FailureException.Fatal($"The server cannot listen for its Spark driver (--driver-callback-port {settings.CallbackPort}): {error.Message}", error);
        }
    }

    public void Dispose()
    {
        near?.Dispose();
        far?.Dispose();
    }

    // As Spark chooses for itself. An address comes before the host's name, which in a container nobody else can resolve.
    private static string OwnAddress() =>
        Environment.GetEnvironmentVariable("SPARK_LOCAL_HOSTNAME")
        ?? (Environment.GetEnvironmentVariable("SPARK_LOCAL_IP") is { Length: > 0 } chosen and not "0.0.0.0" ? chosen : null)
        ?? NetworkInterface.GetAllNetworkInterfaces()
            .Where(card => card.OperationalStatus != OperationalStatus.Down)
            .Select(card => card.GetIPProperties())
            .OrderByDescending(card => card.GatewayAddresses.Any(gateway => !gateway.Address.Equals(IPAddress.Any)))
            .SelectMany(card => card.UnicastAddresses.Select(unicast => unicast.Address))
            .FirstOrDefault(address => address.AddressFamily == AddressFamily.InterNetwork && !IPAddress.IsLoopback(address))?.ToString()
        ?? Dns.GetHostName();
}
