using System.Buffers;
using System.Text;

namespace JobServer.Security;

/// <summary>
/// Masks known values in a text, also where they are escaped, cut short, or printed a line at a time. <see cref="JobSecrets"/> finds
/// the values. It does not change once it is made, so any thread may call it.
/// </summary>
internal sealed class SecretMasker
{
    public const string Mask = "********";

    // Masking every "true" or "1234" in a log would ruin it.
    private const int MinValueLength = 6;

    // Long lines are cut before they get here, which can leave only the start or the end of a value.
    private const int MinPartLength = 12;

    private readonly HashSet<string> _values = [];
    private readonly HashSet<string> _shortLines = [];

    // The start and the end of every value. One vectorized search for these rules out most texts.
    private readonly SearchValues<string> _valueEnds;

    public SecretMasker(IEnumerable<string> secrets)
    {
        // A secret that was found inside JSON or a URL is escaped already, and code prints what it stands for.
        foreach (var reading in secrets.Where(secret => secret.Length >= MinValueLength).SelectMany(DecodedText.Readings))
        {
            Add(reading.Text);
        }

        string[] valueEnds = [.. _values.Select(Head), .. _values.Select(Tail)];
        _valueEnds = SearchValues.Create(valueEnds, StringComparison.Ordinal);
    }

    public bool IsEmpty => _values.Count == 0;

    public string Hide(string text)
    {
        if (IsEmpty)
        {
            return text;
        }

        var ranges = FindShortLines(text);
        foreach (var reading in DecodedText.Readings(text))
        {
            if (!reading.Text.AsSpan().ContainsAny(_valueEnds))
            {
                continue;
            }

            var found = _values.SelectMany(value => Find(value, reading.Text));
            ranges.AddRange(found.Select(range => reading.InOriginal(range.Start, range.End)));
        }

        return ranges.Count == 0 ? text : Replace(text, ranges);
    }

    private static string Head(string value) => value[..Math.Min(value.Length, MinPartLength)];

    private static string Tail(string value) => value[^Math.Min(value.Length, MinPartLength)..];

    /// <summary>Each place that has the start or the end of the value, with as much of the rest as is there.</summary>
    private static IEnumerable<(int Start, int End)> Find(string value, string text)
    {
        foreach (var start in Occurrences(Head(value), text))
        {
            yield return (start, start + text.AsSpan(start).CommonPrefixLength(value));
        }

        var tail = Tail(value);
        foreach (var end in Occurrences(tail, text).Select(start => start + tail.Length))
        {
            // Extend the match backwards for as long as the text agrees with the value.
            var length = tail.Length;
            while (length < value.Length && length < end && text[end - length - 1] == value[^(length + 1)])
            {
                length++;
            }

            yield return (end - length, end);
        }
    }

    private static IEnumerable<int> Occurrences(string part, string text)
    {
        var start = text.IndexOf(part, StringComparison.Ordinal);
        while (start >= 0)
        {
            yield return start;
            start = text.IndexOf(part, start + 1, StringComparison.Ordinal);
        }
    }

    /// <summary>Puts a mask in place of each range. Ranges that overlap share one.</summary>
    private static string Replace(string text, List<(int Start, int End)> ranges)
    {
        var hidden = new StringBuilder();
        var copied = 0;
        foreach (var (start, end) in ranges.Select(range => WholeCharacters(text, range.Start, range.End)).Order())
        {
            if (start >= copied)
            {
                hidden.Append(text, copied, start - copied).Append(Mask);
            }

            copied = Math.Max(copied, end);
        }

        return hidden.Append(text, copied, text.Length - copied).ToString();
    }

    /// <summary>Widens a range, since part of a value may end between the halves of a surrogate pair.</summary>
    private static (int Start, int End) WholeCharacters(string text, int start, int end)
    {
        var splitsAtStart = start > 0 && char.IsLowSurrogate(text[start]);
        var splitsAtEnd = end < text.Length && char.IsLowSurrogate(text[end]);
        return (splitsAtStart ? start - 1 : start, splitsAtEnd ? end + 1 : end);
    }

    private void Add(string value)
    {
        if (value.Length < MinValueLength)
        {
            return;
        }

        _values.Add(value);

        // A process's output arrives a line at a time.
        foreach (var line in value.Split(['\r', '\n'], StringSplitOptions.TrimEntries))
        {
            if (line.Length >= MinValueLength)
            {
                _values.Add(line);
            }
            else if (line.Any(char.IsLetterOrDigit))
            {
                _shortLines.Add(line);
            }
        }
    }

    /// <summary>A secret's line that is too short to mask everywhere is still masked where it makes up a whole line.</summary>
    private List<(int Start, int End)> FindShortLines(string text)
    {
        var ranges = new List<(int Start, int End)>();
        if (_shortLines.Count == 0)
        {
            return ranges;
        }

        foreach (var line in text.AsSpan().SplitAny('\r', '\n'))
        {
            if (_shortLines.Contains(text[line].Trim()))
            {
                ranges.Add((line.Start.Value, line.End.Value));
            }
        }

        return ranges;
    }
}
