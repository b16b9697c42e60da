using System.Globalization;
using System.Net;
using System.Text;
using System.Text.RegularExpressions;
using System.Text.Unicode;

namespace JobServer.Security;

/// <summary>
/// A text with some layers of escaping undone, which knows where each of its characters stood in the original.
/// <see cref="SecretMasker"/> searches the decoded text, and masks the matching part of the original.
/// </summary>
/// <remarks>
/// For example, one reading of <c>pw=a%22b</c> is <c>pw=a"b</c>. The secret <c>a"b</c> is at 3..6 there, and
/// <see cref="InOriginal"/> maps that back to 3..8.
/// </remarks>
internal sealed partial class DecodedText
{
    // An option may be JSON inside a string that a boot program quotes, in an error that Python quotes again.
    private const int MaxLayers = 5;

    // Each reading is a copy of the text.
    private const int MaxReadings = 48;
    private const int MaxCharacters = 16 << 20;

    private static readonly (Regex Escape, Func<Match, string> Decode)[] Escapings =
    [
        (BackslashEscape(), DecodeBackslash),
        (PercentEscape(), DecodePercent),
        (FormEscape(), match => match.Value == "+" ? " " : DecodePercent(match)),
        (Entity(), match => WebUtility.HtmlDecode(match.Value)),
        (ShellQuote(), _ => "'"),
        (DoubledQuote(), match => match.Value[..1]),
    ];

    private readonly DecodedText? _source;
    private readonly List<Replacement> _replacements;
    private readonly int _layers;

    private DecodedText(string text, DecodedText? source, List<Replacement> replacements)
    {
        Text = text;
        _source = source;
        _replacements = replacements;
        _layers = source is null ? 0 : source._layers + 1;
    }

    public string Text { get; }

    /// <summary>The text itself, and then what it could stand for, with the fewest layers first.</summary>
    public static List<DecodedText> Readings(string text)
    {
        List<DecodedText> readings = [new(text, null, [])];
        var maxReadings = Math.Min(MaxReadings, MaxCharacters / Math.Max(1, text.Length));

        // This is a breadth-first search, in which the list is its own queue.
        for (var next = 0; next < readings.Count && readings[next]._layers < MaxLayers; next++)
        {
            foreach (var (escape, decode) in Escapings)
            {
                // Backslashes are the escaping that nests deepest, so the limit on readings does not stop them.
                var hasRoom = readings.Count < maxReadings || escape == BackslashEscape();
                if (!hasRoom)
                {
                    continue;
                }

                var decoded = readings[next].Undo(escape, decode);
                if (decoded is not null && !readings.Exists(known => known.Text == decoded.Text))
                {
                    readings.Add(decoded);
                }
            }
        }

        return readings;
    }

    /// <summary>The part of the original that holds this part of <see cref="Text"/>. It never cuts through an escape.</summary>
    public (int Start, int End) InOriginal(int start, int end)
    {
        if (_source is null)
        {
            return (start, end);
        }

        var firstCharacter = InSource(start);
        var lastCharacter = InSource(end - 1);
        return _source.InOriginal(firstCharacter.Start, lastCharacter.End);
    }

    // JSON, protobuf's text format, and the literals of Python, Go, Java and JavaScript. Bytes come in runs, as UTF-8 needs several.
    [GeneratedRegex(
        @"(?<byte>\\(?:x[0-9a-fA-F]{2}|[0-3][0-7]{2}))+"
        + @"|\\u(?<code>[0-9a-fA-F]{4})|\\U(?<code>00(?:0[0-9a-fA-F]|10)[0-9a-fA-F]{4})"
        + @"|\\[abefnrtv]|\\[^0-9a-zA-Z\r\n]")]
    private static partial Regex BackslashEscape();

    [GeneratedRegex("(?:%[0-9a-fA-F]{2})+")]
    private static partial Regex PercentEscape();

    [GeneratedRegex(@"(?:%[0-9a-fA-F]{2})+|\+")]
    private static partial Regex FormEscape();

    [GeneratedRegex("&(?:quot|apos|amp|lt|gt|#[0-9]{1,7}|#[xX][0-9a-fA-F]{1,6});")]
    private static partial Regex Entity();

    // The two ways in which a shell writes a single quote inside single quotes.
    [GeneratedRegex("""'"'"'|'\\''""")]
    private static partial Regex ShellQuote();

    // As in SQL, CSV and YAML.
    [GeneratedRegex("''|\"\"")]
    private static partial Regex DoubledQuote();

    private static string DecodeBackslash(Match match)
    {
        if (match.Groups["byte"].Success)
        {
            return DecodeBytes([.. match.Groups["byte"].Captures.Select(escape => EscapedByte(escape.Value))]);
        }

        if (match.Groups["code"].Success)
        {
            // JSON writes each half of a surrogate pair as an escape of its own.
            var code = int.Parse(match.Groups["code"].ValueSpan, NumberStyles.HexNumber, CultureInfo.InvariantCulture);
            return code <= char.MaxValue ? ((char)code).ToString() : char.ConvertFromUtf32(code);
        }

        return match.Value[1] switch
        {
            'a' => "\a",
            'b' => "\b",
            'e' => "\e",
            'f' => "\f",
            'n' => "\n",
            'r' => "\r",
            't' => "\t",
            'v' => "\v",
            var itself => itself.ToString(),
        };
    }

    private static byte EscapedByte(string escape) =>
        escape[1] == 'x' ? Convert.ToByte(escape[2..], fromBase: 16) : Convert.ToByte(escape[1..], fromBase: 8);

    private static string DecodePercent(Match match) => DecodeBytes(Convert.FromHexString(match.Value.Replace("%", "")));

    // Python writes é as \xc3\xa9 in bytes, and as \xe9 in a string.
    private static string DecodeBytes(byte[] bytes) => (Utf8.IsValid(bytes) ? Encoding.UTF8 : Encoding.Latin1).GetString(bytes);

    /// <returns>Null if the text has no such escape.</returns>
    private DecodedText? Undo(Regex escape, Func<Match, string> decode)
    {
        var match = escape.Match(Text);
        if (!match.Success)
        {
            return null;
        }

        var decoded = new StringBuilder(Text.Length);
        var replacements = new List<Replacement>();
        var copied = 0;
        for (; match.Success; match = match.NextMatch())
        {
            decoded.Append(Text, copied, match.Index - copied);
            var start = decoded.Length;
            decoded.Append(decode(match));
            copied = match.Index + match.Length;
            replacements.Add(new Replacement(start, decoded.Length, match.Index, copied));
        }

        decoded.Append(Text, copied, Text.Length - copied);
        return new DecodedText(decoded.ToString(), this, replacements);
    }

    /// <summary>The part of the source that one character came from.</summary>
    private (int Start, int End) InSource(int position)
    {
        // Find the last replacement that starts at or before the position.
        var found = _replacements.BinarySearch(new Replacement(position, 0, 0, 0), Replacement.ByStart);
        var index = found >= 0 ? found : ~found - 1;
        if (index < 0)
        {
            return (position, position + 1);
        }

        var nearest = _replacements[index];
        if (position < nearest.End)
        {
            return (nearest.SourceStart, nearest.SourceEnd);
        }

        var copiedFrom = nearest.SourceEnd + (position - nearest.End);
        return (copiedFrom, copiedFrom + 1);
    }

    /// <summary>One escape: its range in the decoded text, and its range in the text that was decoded.</summary>
    private readonly record struct Replacement(int Start, int End, int SourceStart, int SourceEnd)
    {
        public static readonly Comparer<Replacement> ByStart = Comparer<Replacement>.Create((a, b) => a.Start.CompareTo(b.Start));
    }
}
