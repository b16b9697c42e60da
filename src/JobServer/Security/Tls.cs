using System.Security.Cryptography;
using System.Security.Cryptography.X509Certificates;
using JobServer.Configuration;
using Microsoft.AspNetCore.Server.Kestrel.Https;

namespace JobServer.Security;

/// <summary>Reads the certificates that the TLS flags name.</summary>
internal static class Tls
{
    private const string ClientAuthentication = "1.3.6.1.5.5.7.3.2";

    /// <returns>Null if TLS is off.</returns>
    public static HttpsConnectionAdapterOptions? Load(ServerSettings settings)
    {
        if (settings.Get(Flags.TlsCert) is not { } certificate)
        {
            return null;
        }

        var options = new HttpsConnectionAdapterOptions
        {
            ServerCertificateChain = Read(Flags.TlsCert, certificate),
            ServerCertificate = Guard($"{Flags.TlsCert} and {Flags.TlsKey}", () => X509Certificate2.CreateFromPemFile(certificate, settings.Get(Flags.TlsKey))),
        };
        if (settings.Get(Flags.TlsClientCa) is { } path)
        {
            var authorities = Read(Flags.TlsClientCa, path);
            options.ClientCertificateMode = ClientCertificateMode.RequireCertificate;
            options.ClientCertificateValidation = (_, _, errors) => errors == System.Net.Security.SslPolicyErrors.None;

            // Only the given authorities count, and nothing that a client's certificate points to is fetched.
            options.OnAuthenticate = (_, ssl) =>
            {
                ssl.CertificateChainPolicy = new X509ChainPolicy
                {
                    TrustMode = X509ChainTrustMode.CustomRootTrust,
                    RevocationMode = X509RevocationMode.NoCheck,
                    DisableCertificateDownloads = true,
                    ApplicationPolicy = { new Oid(ClientAuthentication) },
                };
                ssl.CertificateChainPolicy.CustomTrustStore.AddRange(authorities);
            };
        }

        return options;
    }

    private static X509Certificate2Collection Read(Flag flag, string path) => Guard(flag.ToString(), () =>
    {
        var certificates = new X509Certificate2Collection();
        certificates.ImportFromPemFile(path);
        return certificates.Count > 0 ? certificates : throw new CryptographicException($"{path} holds no PEM certificate.");
    });

    private static T Guard<T>(string flags, Func<T> read)
    {
        try
        {
            return read();
        }
        catch (Exception error) when (error is CryptographicException or ArgumentException or IOException or UnauthorizedAccessException)
        {
            throw new StartupException($"Cannot use {flags}: {error.Message}", error);
        }
    }
}
