using System.Security.Cryptography;
using System.Text;
using Microsoft.AspNetCore.Http;

namespace JobServer.Security;

/// <summary>The check of <c>--ui-token</c>. With no token, everyone is admitted.</summary>
internal sealed class UiToken(string? token)
{
    /// <summary>Compares hashes in constant time, so that the time taken reveals neither the token's text nor its length.</summary>
    public bool Matches(string? offered)
    {
        if (token is null)
        {
            return true;
        }

        return offered is not null && CryptographicOperations.FixedTimeEquals(Hash(token), Hash(offered));
    }

    /// <summary>Whether the request has the token as <c>Authorization: Bearer</c>.</summary>
    public bool Admits(HttpRequest request) => Matches(BearerToken(request));

    private static string? BearerToken(HttpRequest request)
    {
        var words = request.Headers.Authorization.ToString().Split(' ', 2);
        if (words is [var scheme, var credentials] && scheme.Equals("Bearer", StringComparison.OrdinalIgnoreCase))
        {
            return credentials;
        }

        return null;
    }

    private static byte[] Hash(string text) => SHA256.HashData(Encoding.UTF8.GetBytes(text));
}
