using System.Security.Cryptography;
using System.Text;
using Microsoft.AspNetCore.Http;

namespace JobServer.Security;

/// <summary>The check of <c>--ui-token</c>. With no token, everyone is admitted.</summary>
internal sealed class UiToken(string? token)
{
    public bool IsRequired => token is not null;

    /// <summary>Compares in constant time.</summary>
    public bool Matches(string? offered) =>
        token is null || (offered is not null && CryptographicOperations.FixedTimeEquals(Hash(token), Hash(offered)));

    /// <summary>The request has the token as <c>Authorization: Bearer</c>.</summary>
    public bool Admits(HttpRequest request) =>
        Matches(request.Headers.Authorization.ToString().Split(' ', 2) is [var scheme, var offered] && scheme.Equals("Bearer", StringComparison.OrdinalIgnoreCase) ? offered : null);

    private static byte[] Hash(string text) => SHA256.HashData(Encoding.UTF8.GetBytes(text));
}
