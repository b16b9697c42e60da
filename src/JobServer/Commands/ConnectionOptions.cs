using System.CommandLine;
using System.Net.Security;
using System.Security.Cryptography;
using System.Security.Cryptography.X509Certificates;
using JobServer.Configuration;

namespace JobServer.Commands;

/// <summary>The flags that say which server a command talks to. By default it is the one that the same environment would start.</summary>
internal sealed class ConnectionOptions
{
    public const string UrlVariable = "BEAM_JOB_SERVER_URL";

    private static readonly Flag[] FromEnvironment = [Flags.JobHost, Flags.JobPort, Flags.UiHost, Flags.UiPort, Flags.UiToken, Flags.TlsCert];

    private readonly Option<string> _server = new("--server") { HelpName = "URL", Description = $"The address of the web UI. Also {UrlVariable}. [default: http://localhost:8096]" };
    private readonly Option<string> _authority = new("--ca-cert") { HelpName = "FILE", Description = "Trust these PEM authorities, in place of the system's." };
    private readonly Option<string> _certificate = new("--client-cert") { HelpName = "FILE", Description = "A PEM certificate, for a server that demands one." };
    private readonly Option<string> _key = new("--client-key") { HelpName = "FILE", Description = "Its PEM key, if that is in a file of its own." };
    private readonly Dictionary<string, Option<string[]>> _flags = [];

    public ConnectionOptions(Command command)
    {
        command.Options.Add(_server);
        Add(command, Flags.UiPort, "The UI port of a server on this machine.");
        Add(command, Flags.UiToken, $"The server's token. Set it as {Flags.UiToken.Variable}, where ps does not show it.");
        Array.ForEach([_authority, _certificate, _key], command.Options.Add);
    }

    /// <summary>Lets the command take one more of the server's own flags.</summary>
    public void Add(Command command, Flag flag, string description) =>
        command.Options.Add(_flags[flag.Name] = new(flag.ToString()) { HelpName = flag.ValueName, Description = description, Arity = ArgumentArity.OneOrMore });

    /// <exception cref="StartupException">A flag's value is bad.</exception>
    public ApiClient Connect(ParseResult parsed, Func<string, string?> environment)
    {
        string[] Given(Flag flag) => (_flags.TryGetValue(flag.Name, out var option) ? parsed.GetValue(option) : null) ?? [];
        var settings = new ServerSettings(Given, name => FromEnvironment.Any(flag => flag.Variable == name) ? environment(name) : null);
        var url = parsed.GetValue(_server) ?? (Given(Flags.UiPort).Length == 0 && environment(UrlVariable) is { Length: > 0 } set ? set : null);
        var hasUi = url is not null || settings.Get(Flags.UiPort) >= 0;
        var secure = settings.IsSet(Flags.TlsCert) || parsed.GetValue(_authority) is not null || parsed.GetValue(_certificate) is not null;
        var host = ((hasUi ? settings.Get(Flags.UiHost) : null) ?? settings.Get(Flags.JobHost)).Trim('[', ']');
        var local = $"{(host is "0.0.0.0" or "::" or "*" ? "localhost" : host.Contains(':') ? $"[{host}]" : host)}:{settings.Get(hasUi ? Flags.UiPort : Flags.JobPort)}";
        var address = Parse(url ?? local, secure);
        var handler = new SocketsHttpHandler
        {
            AllowAutoRedirect = false,
            UseProxy = url is not null && !address.IsLoopback,
            SslOptions = ReadTls(parsed, url is null ? settings.Get(Flags.TlsCert) : null),
        };
        return new(handler, address, settings.Get(Flags.UiToken)) { HasUi = hasUi };
    }

    private static Uri Parse(string text, bool secure) =>
        Uri.TryCreate((text.Contains("://") ? "" : secure ? "https://" : "http://") + text.TrimEnd('/') + "/", UriKind.Absolute, out var uri)
        && uri is { Scheme: "http" or "https", UserInfo: "", Query: "", Fragment: "" }
            ? uri
            : throw new StartupException("--server takes an address such as http://localhost:8096, with no password or query.") { IsUsage = true };

    /// <param name="ownCertificate">The local server's. It is trusted whatever names it bears, as it is rarely made out to localhost.</param>
    private SslClientAuthenticationOptions ReadTls(ParseResult parsed, string? ownCertificate)
    {
        try
        {
            var tls = new SslClientAuthenticationOptions();
            if (parsed.GetValue(_authority) is { } authorities)
            {
                tls.CertificateChainPolicy = new() { TrustMode = X509ChainTrustMode.CustomRootTrust, RevocationMode = X509RevocationMode.NoCheck };
                tls.CertificateChainPolicy.CustomTrustStore.ImportFromPemFile(authorities);
            }

            if (ownCertificate is not null)
            {
                using var own = X509Certificate2.CreateFromPem(File.ReadAllText(ownCertificate));
                var expected = own.RawData;
                tls.RemoteCertificateValidationCallback = (_, shown, _, errors) => errors == SslPolicyErrors.None || shown?.GetRawCertData().AsSpan().SequenceEqual(expected) == true;
            }

            if (parsed.GetValue(_certificate) is { } client)
            {
                tls.ClientCertificates = [X509Certificate2.CreateFromPemFile(client, parsed.GetValue(_key))];
            }

            return tls;
        }
        catch (Exception error) when (error is CryptographicException or ArgumentException or IOException or UnauthorizedAccessException)
        {
            throw new StartupException($"Cannot read a certificate: {error.Message}", error) { IsUsage = true };
        }
    }
}
