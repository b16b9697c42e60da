using System.Net;

namespace JobServer.Harness.Environments;

/// <summary>
/// Exempts the Fn API from the proxy in a harness's environment variables. The proxy itself stays, and so do the exemptions
/// that were there, because the job's own code needs them.
/// </summary>
internal static class ProxyBypass
{
    private static readonly string[] ProxyVariables =
        ["grpc_proxy", "https_proxy", "http_proxy", "GRPC_PROXY", "HTTPS_PROXY", "HTTP_PROXY"];

    public static bool IsProxySet(Func<string, string?> variable) => ProxyVariables.Any(name => !string.IsNullOrEmpty(variable(name)));

    /// <param name="address">The Fn API's host and port, as the harness dials them.</param>
    /// <param name="variable">Reads the variables that the harness would otherwise have.</param>
    /// <returns>The variables to set.</returns>
    public static Dictionary<string, string> Variables(string address, Func<string, string?> variable)
    {
        var changes = new Dictionary<string, string>();
        if (!IsProxySet(variable))
        {
            return changes;
        }

        // Python's and Node's gRPC proxy even loopback. They read no_grpc_proxy in place of no_proxy, and nothing else
        // reads it, so setting it does not affect the job's own HTTP traffic.
        var host = Host(address);
        changes["no_grpc_proxy"] = Append(variable("no_grpc_proxy") ?? variable("no_proxy"), host);

        // Go, in which every boot program is written, never proxies loopback.
        if (IsLoopback(host))
        {
            return changes;
        }

        // Go prefers the upper-case name, and matches ports, so the exemption can be as narrow as the one address.
        var onlyLowerCaseIsSet = string.IsNullOrEmpty(variable("NO_PROXY")) && !string.IsNullOrEmpty(variable("no_proxy"));
        var name = onlyLowerCaseIsSet ? "no_proxy" : "NO_PROXY";

        // For most HTTP clients, a star exempts every host only if it stands alone.
        if (variable(name) != "*")
        {
            changes[name] = Append(variable(name), address);
        }

        return changes;
    }

    /// <summary>A sentence for the message about a harness that does not connect, whose variables the worker may not know.</summary>
    public static string Advice(string address) =>
        $"If its process has http_proxy, https_proxy or grpc_proxy set, add {Host(address)} to its no_proxy, "
        + "or to its no_grpc_proxy if it has one.";

    private static string Host(string address) => address[..address.LastIndexOf(':')].Trim('[', ']');

    private static bool IsLoopback(string host) =>
        host == "localhost" || (IPAddress.TryParse(host, out var ip) && IPAddress.IsLoopback(ip));

    private static string Append(string? list, string entry) => string.IsNullOrEmpty(list) ? entry : $"{list},{entry}";
}
