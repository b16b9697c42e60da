using System.Net.Security;
using System.Security.Cryptography;
using System.Security.Cryptography.X509Certificates;
using JobServer.Configuration;
using Microsoft.AspNetCore.Server.Kestrel.Https;

namespace JobServer.Security;

/// <summary>Makes Kestrel's TLS options from the certificates that the TLS flags name.</summary>
internal static class Tls
{
    // The extended key usage id-kp-clientAuth of RFC 5280.
    private const string ClientAuthenticationOid = "1.3.6.1.5.5.7.3.2";

    /// <returns>Null if TLS is off.</returns>
    /// <exception cref="StartupException">A certificate or a key cannot be read.</exception>
    public static HttpsConnectionAdapterOptions? Load(ServerSettings settings)
    {
        if (settings.Get(Flags.TlsCert) is not { } certificatePath)
        {
            return null;
        }

        var options = new HttpsConnectionAdapterOptions
        {
            ServerCertificateChain = ReadCertificates(Flags.TlsCert, certificatePath),
            ServerCertificate = ReadCertificateWithKey(certificatePath, settings.Get(Flags.TlsKey)),
        };
        if (settings.Get(Flags.TlsClientCa) is { } authoritiesPath)
        {
            RequireClientCertificates(options, ReadCertificates(Flags.TlsClientCa, authoritiesPath));
        }

        return options;
    }

    /// <summary>Whether this is one of the ways in which .NET reports a missing or malformed PEM file.</summary>
    public static bool IsBadPemFile(Exception e) =>
        e is CryptographicException or ArgumentException or IOException or UnauthorizedAccessException;

    private static void RequireClientCertificates(HttpsConnectionAdapterOptions options, X509Certificate2Collection authorities)
    {
        options.ClientCertificateMode = ClientCertificateMode.RequireCertificate;
        options.ClientCertificateValidation = (_, _, errors) => errors == SslPolicyErrors.None;

        // Only the given authorities count, and nothing that a client's certificate points to is fetched.
        options.OnAuthenticate = (_, ssl) =>
        {
            ssl.CertificateChainPolicy = new X509ChainPolicy
            {
                TrustMode = X509ChainTrustMode.CustomRootTrust,
                RevocationMode = X509RevocationMode.NoCheck,
                DisableCertificateDownloads = true,
                ApplicationPolicy = { new Oid(ClientAuthenticationOid) },
            };
            ssl.CertificateChainPolicy.CustomTrustStore.AddRange(authorities);
        };
    }

    private static X509Certificate2Collection ReadCertificates(Flag flag, string path)
    {
        var certificates = new X509Certificate2Collection();
        try
        {
            certificates.ImportFromPemFile(path);
        }
        catch (Exception e) when (IsBadPemFile(e))
        {
            throw new StartupException($"Cannot use {flag}: {e.Message}", e);
        }

        if (certificates.Count == 0)
        {
            throw new StartupException($"Cannot use {flag}: {path} holds no PEM certificate.");
        }

        return certificates;
    }

    /// <param name="keyPath">Null if the key is in the certificate's file.</param>
    private static X509Certificate2 ReadCertificateWithKey(string certificatePath, string? keyPath)
    {
        try
        {
            return X509Certificate2.CreateFromPemFile(certificatePath, keyPath);
        }
        catch (Exception e) when (IsBadPemFile(e))
        {
            throw new StartupException($"Cannot use {Flags.TlsCert} and {Flags.TlsKey}: {e.Message}", e);
        }
    }
}
