using System.CommandLine;
using System.Net.Security;
using System.Security.Cryptography.X509Certificates;
using JobServer.Configuration;
using JobServer.Security;

namespace JobServer.Commands;

/// <summary>
/// The flags that say which server a command calls. By default it is the one that the same environment variables would start, so
/// <c>beam-job-server health</c> needs no flags inside the server's container.
/// </summary>
internal sealed class ConnectionOptions
{
    public const string UrlVariable = "BEAM_JOB_SERVER_URL";

    // The server's other variables are not read, so that a bad value in one of them does not stop a client.
    private static readonly Flag[] FlagsFromEnvironment =
        [Flags.JobHost, Flags.JobPort, Flags.UiHost, Flags.UiPort, Flags.UiToken, Flags.TlsCert];

    private readonly Option<string> _server = new("--server")
    {
        HelpName = "URL",
        Description = $"The address of the web UI. Also {UrlVariable}. [default: http://localhost:8096]",
    };

    private readonly Option<string> _caCert = FileOption("--ca-cert", "Trust these PEM authorities, in place of the system's.");
    private readonly Option<string> _clientCert = FileOption("--client-cert", "A PEM certificate, for a server that demands one.");
    private readonly Option<string> _clientKey = FileOption("--client-key", "Its PEM key, if that is in a file of its own.");
    private readonly Dictionary<string, Option<string[]>> _serverFlags = [];
    private readonly Command _command;

    public ConnectionOptions(Command command)
    {
        _command = command;
        command.Options.Add(_server);
        AddServerFlag(Flags.UiPort, "The UI port of a server on this machine.");
        AddServerFlag(Flags.UiToken, $"The server's token. Set it as {Flags.UiToken.Variable}, where ps does not show it.");
        command.Options.Add(_caCert);
        command.Options.Add(_clientCert);
        command.Options.Add(_clientKey);
    }

    /// <summary>Lets the command take one of the server's own flags.</summary>
    public void AddServerFlag(Flag flag, string description)
    {
        var option = new Option<string[]>(flag.ToString())
        {
            HelpName = flag.ValueName,
            Description = description,
            Arity = ArgumentArity.OneOrMore,
        };
        _serverFlags[flag.Name] = option;
        _command.Options.Add(option);
    }

    /// <exception cref="StartupException">A flag's value is bad.</exception>
    public ApiClient Connect(ParseResult parsed, Func<string, string?> environment)
    {
        var settings = new ServerSettings(
            given: flag => ValuesOf(flag, parsed),
            environment: name => FlagsFromEnvironment.Any(flag => flag.Variable == name) ? environment(name) : null);

        var url = ExplicitUrl(parsed, environment);
        var hasUi = url is not null || settings.Get(Flags.UiPort) >= 0;
        var useTls = settings.IsSet(Flags.TlsCert) || parsed.GetValue(_caCert) is not null || parsed.GetValue(_clientCert) is not null;
        var address = ParseAddress(url ?? LocalAddress(settings, hasUi), useTls);
        var localCertificate = url is null ? settings.Get(Flags.TlsCert) : null;
        var handler = new SocketsHttpHandler
        {
            AllowAutoRedirect = false,
            UseProxy = url is not null && !address.IsLoopback,
            SslOptions = ReadTlsOptions(parsed, localCertificate),
        };
        return new ApiClient(handler, address, settings.Get(Flags.UiToken)) { HasUi = hasUi };
    }

    private static Option<string> FileOption(string name, string description) =>
        new(name) { HelpName = "FILE", Description = description };

    /// <summary>The HOST:PORT at which a server with these settings is reached from its own machine.</summary>
    private static string LocalAddress(ServerSettings settings, bool hasUi)
    {
        var host = settings.Get(Flags.JobHost);
        var port = settings.Get(Flags.JobPort);
        if (hasUi)
        {
            host = settings.Get(Flags.UiHost) ?? host;
            port = settings.Get(Flags.UiPort);
        }

        host = host.Trim('[', ']');
        if (host is "0.0.0.0" or "::" or "*")
        {
            return $"localhost:{port}";
        }

        var isIPv6 = host.Contains(':');
        return isIPv6 ? $"[{host}]:{port}" : $"{host}:{port}";
    }

    private static Uri ParseAddress(string text, bool useTls)
    {
        // Routes are relative, so without the final slash they would replace the last part of a proxy's path.
        var url = text.TrimEnd('/') + "/";
        if (!text.Contains("://"))
        {
            url = (useTls ? "https://" : "http://") + url;
        }

        if (!Uri.TryCreate(url, UriKind.Absolute, out var address)
            || address is not { Scheme: "http" or "https", UserInfo: "", Query: "", Fragment: "" })
        {
            throw StartupException.Usage("--server takes an address such as http://localhost:8096, with no password or query.");
        }

        return address;
    }

    /// <summary>Accepts exactly this certificate whatever names it bears, since a server's is rarely made out to localhost.</summary>
    private static void TrustCertificate(SslClientAuthenticationOptions tls, string path)
    {
        using var certificate = X509Certificate2.CreateFromPem(File.ReadAllText(path));
        var expected = certificate.RawData;
        tls.RemoteCertificateValidationCallback = (_, presented, _, errors) =>
            errors == SslPolicyErrors.None || (presented is not null && presented.GetRawCertData().AsSpan().SequenceEqual(expected));
    }

    private string[] ValuesOf(Flag flag, ParseResult parsed)
    {
        if (!_serverFlags.TryGetValue(flag.Name, out var option))
        {
            return [];
        }

        return parsed.GetValue(option) ?? [];
    }

    /// <returns>Null if the command is for the server on this machine.</returns>
    private string? ExplicitUrl(ParseResult parsed, Func<string, string?> environment)
    {
        if (parsed.GetValue(_server) is { } url)
        {
            return url;
        }

        // A port on the command line overrides a URL in the environment.
        if (ValuesOf(Flags.UiPort, parsed).Length > 0)
        {
            return null;
        }

        return environment(UrlVariable) is { Length: > 0 } variable ? variable : null;
    }

    /// <param name="localCertificate">The file of the certificate that the server on this machine presents, if it has one.</param>
    private SslClientAuthenticationOptions ReadTlsOptions(ParseResult parsed, string? localCertificate)
    {
        try
        {
            var tls = new SslClientAuthenticationOptions();
            if (parsed.GetValue(_caCert) is { } authorities)
            {
                tls.CertificateChainPolicy = new X509ChainPolicy
                {
                    TrustMode = X509ChainTrustMode.CustomRootTrust,
                    RevocationMode = X509RevocationMode.NoCheck,
                };
                tls.CertificateChainPolicy.CustomTrustStore.ImportFromPemFile(authorities);
            }

            if (localCertificate is not null)
            {
                TrustCertificate(tls, localCertificate);
            }

            if (parsed.GetValue(_clientCert) is { } clientCertificate)
            {
                tls.ClientCertificates = [X509Certificate2.CreateFromPemFile(clientCertificate, parsed.GetValue(_clientKey))];
            }

            return tls;
        }
        catch (Exception e) when (Tls.IsBadPemFile(e))
        {
            throw StartupException.Usage($"Cannot read a certificate: {e.Message}", e);
        }
    }
}
