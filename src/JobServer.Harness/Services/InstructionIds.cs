using System.Globalization;
using System.Text;

namespace JobServer.Harness.Services;

/// <summary>
/// An instruction's id is its number, a hyphen, and a secret of the harness that it was sent to.
/// The secret admits a state stream that lacks its worker id.
/// </summary>
internal static class InstructionIds
{
    private const char Separator = '-';

    public static string Format(long number, string secret) => number.ToString(CultureInfo.InvariantCulture) + Suffix(secret);

    /// <summary>What follows the number.</summary>
    public static string Suffix(string secret) => Separator + secret;

    /// <returns>0, which no instruction has, if the id is malformed.</returns>
    public static long Number(ReadOnlySpan<byte> id)
    {
        var end = id.IndexOf((byte)Separator);
        if (end < 0 || !long.TryParse(id[..end], NumberStyles.None, CultureInfo.InvariantCulture, out var number))
        {
            return 0;
        }

        return number;
    }

    /// <inheritdoc cref="Number(ReadOnlySpan{byte})"/>
    public static long Number(string id) => Number(Encoding.UTF8.GetBytes(id));

    public static string Secret(ReadOnlySpan<byte> id) => Encoding.UTF8.GetString(id[(id.IndexOf((byte)Separator) + 1)..]);
}
