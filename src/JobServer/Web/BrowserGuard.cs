using System.Net;
using JobServer.Configuration;
using Microsoft.AspNetCore.Http;

namespace JobServer.Web;

/// <summary>Keeps other sites' pages, which run in the operator's browser and so inside the network, away from the API.</summary>
internal sealed class BrowserGuard(ServerSettings settings)
{
    private const string Policy =
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        + "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

    private readonly string[] _allowed = settings.Get(Flags.UiAllowHost);
    private readonly string?[] _own = ["localhost", "*.localhost", settings.Get(Flags.UiHost), settings.Get(Flags.JobHost), Dns.GetHostName()];

    // A page that rebinds its name to this address has neither the token nor a certificate for that name.
    private readonly bool _anyHost = settings.IsSet(Flags.UiToken) || settings.IsSet(Flags.TlsCert) || settings.Get(Flags.UiAllowHost).Contains("*");

    public static void SetHeaders(IHeaderDictionary headers)
    {
        headers.ContentSecurityPolicy = Policy;
        headers.XContentTypeOptions = "nosniff";
        headers.CacheControl = "no-store";
        headers["Referrer-Policy"] = "same-origin";
        headers["Cross-Origin-Resource-Policy"] = "same-origin";
    }

    /// <summary>Refuses a name that somebody else's DNS could have pointed here. An address cannot be rebound.</summary>
    /// <exception cref="HttpProblem" />
    public void CheckHost(HttpRequest request)
    {
        var host = request.Host.Host.TrimEnd('.');
        if (!_anyHost && !IPAddress.TryParse(host, out _) && !_own.Concat(_allowed).Any(pattern => Matches(pattern, host)))
        {
            throw new HttpProblem(
                StatusCodes.Status403Forbidden, $"This server does not answer to the name '{host}'. Start it with {Flags.UiAllowHost}={host}, or with a {Flags.UiToken}.");
        }
    }

    /// <summary>Browsers say where a request comes from. Other clients say nothing, and pass.</summary>
    /// <exception cref="HttpProblem" />
    public static void CheckOrigin(HttpRequest request)
    {
        var (site, origin) = (request.Headers["Sec-Fetch-Site"].ToString(), request.Headers.Origin.ToString());

        // Browsers send Sec-Fetch-Site only to localhost and over TLS. It holds even where a proxy has replaced Host.
        var sameOrigin = site.Length > 0
            ? site is "same-origin" or "none"
            : origin.Length == 0 || (origin.Split("://") is ["http" or "https", var authority] && authority.Equals(request.Host.Value, StringComparison.OrdinalIgnoreCase));
        if (!sameOrigin)
        {
            throw new HttpProblem(StatusCodes.Status403Forbidden, "This server takes no requests from another site's pages. A proxy in front of it must pass on the Host header.");
        }
    }

    private static bool Matches(string? pattern, string host) => pattern is ['*', '.', ..]
        ? host.EndsWith(pattern[1..], StringComparison.OrdinalIgnoreCase)
        : host.Equals(pattern, StringComparison.OrdinalIgnoreCase);
}
