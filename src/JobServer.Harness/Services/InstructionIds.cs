using System.Globalization;
using System.Text;

namespace JobServer.Harness.Services;

/// <summary>
/// Writes and reads instruction ids. An id is the instruction's number, a hyphen, and a secret of the harness that it was sent to, as in
/// <c>17-9f86d081…</c>. The secret admits a state stream that lacks its worker id.
/// </summary>
internal static class InstructionIds
{
    private const char Separator = '-';

    public static string Format(long number, string secret) => number.ToString(CultureInfo.InvariantCulture) + Suffix(secret);

    /// <summary>The part of an id that follows its number.</summary>
    public static string Suffix(string secret) => Separator + secret;

    /// <returns>The instruction's number. If the id is malformed, it is 0, which no instruction has.</returns>
    public static long NumberOf(ReadOnlySpan<byte> id)
    {
        var end = id.IndexOf((byte)Separator);
        if (end < 0 || !long.TryParse(id[..end], NumberStyles.None, CultureInfo.InvariantCulture, out var number))
        {
            return 0;
        }

        return number;
    }

    /// <inheritdoc cref="NumberOf(ReadOnlySpan{byte})"/>
    public static long NumberOf(string id) => NumberOf(Encoding.UTF8.GetBytes(id));

    public static string SecretOf(ReadOnlySpan<byte> id)
    {
        var start = id.IndexOf((byte)Separator) + 1;
        return Encoding.UTF8.GetString(id[start..]);
    }
}
