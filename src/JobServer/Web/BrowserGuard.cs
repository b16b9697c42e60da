using System.Net;
using JobServer.Configuration;
using Microsoft.AspNetCore.Http;

namespace JobServer.Web;

/// <summary>
/// Keeps other sites' pages away from the API. Such a page runs in the operator's browser, and so inside the network. It could reach
/// the API by DNS rebinding, which <see cref="CheckHost"/> stops, or by a cross-site request, which <see cref="CheckOrigin"/> stops.
/// </summary>
internal sealed class BrowserGuard(ServerSettings settings)
{
    private const string ContentSecurityPolicy =
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        + "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

    private readonly string?[] _hostPatterns =
    [
        "localhost",
        "*.localhost",
        settings.Get(Flags.UiHost),
        settings.Get(Flags.JobHost),
        Dns.GetHostName(),
        .. settings.Get(Flags.UiAllowHost),
    ];

    // A page that rebinds its name to this address has neither the token nor a certificate for that name.
    private readonly bool _allowsAnyHost =
        settings.IsSet(Flags.UiToken) || settings.IsSet(Flags.TlsCert) || settings.Get(Flags.UiAllowHost).Contains("*");

    public static void SetHeaders(IHeaderDictionary headers)
    {
        headers.ContentSecurityPolicy = ContentSecurityPolicy;
        headers.XContentTypeOptions = "nosniff";
        headers.CacheControl = "no-store";
        headers["Referrer-Policy"] = "same-origin";
        headers["Cross-Origin-Resource-Policy"] = "same-origin";
    }

    /// <summary>Refuses a name that somebody else's DNS could have pointed here. An address cannot be rebound.</summary>
    /// <exception cref="HttpStatusException" />
    public void CheckHost(HttpRequest request)
    {
        var host = request.Host.Host.TrimEnd('.');
        var isAddress = IPAddress.TryParse(host, out _);
        if (_allowsAnyHost || isAddress || _hostPatterns.Any(pattern => Matches(pattern, host)))
        {
            return;
        }

        throw new HttpStatusException(
            StatusCodes.Status403Forbidden,
            $"This server does not answer to the name '{host}'. Start it with {Flags.UiAllowHost}={host}, or with a {Flags.UiToken}.");
    }

    /// <summary>Refuses a request that a browser marks as coming from another site. Other clients send no such mark, and pass.</summary>
    /// <exception cref="HttpStatusException" />
    public static void CheckOrigin(HttpRequest request)
    {
        if (!IsSameOrigin(request))
        {
            throw new HttpStatusException(
                StatusCodes.Status403Forbidden,
                "This server takes no requests from another site's pages. A proxy in front of it must pass on the Host header.");
        }
    }

    private static bool IsSameOrigin(HttpRequest request)
    {
        // Browsers send Sec-Fetch-Site only to localhost and over TLS. It holds even where a proxy has replaced Host.
        var fetchSite = request.Headers["Sec-Fetch-Site"].ToString();
        if (fetchSite.Length > 0)
        {
            return fetchSite is "same-origin" or "none";
        }

        var origin = request.Headers.Origin.ToString();
        if (origin.Length == 0)
        {
            return true;
        }

        return origin.Split("://") is ["http" or "https", var authority]
            && authority.Equals(request.Host.Value, StringComparison.OrdinalIgnoreCase);
    }

    private static bool Matches(string? pattern, string host)
    {
        if (pattern is ['*', '.', ..])
        {
            return host.EndsWith(pattern[1..], StringComparison.OrdinalIgnoreCase);
        }

        return host.Equals(pattern, StringComparison.OrdinalIgnoreCase);
    }
}
