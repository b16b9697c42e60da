using System.Globalization;
using System.Text.Json;
using System.Text.Json.Serialization.Metadata;

namespace JobServer.Commands;

/// <summary>Where a command prints. Jobs choose much of the text, so none of it gets to steer the terminal.</summary>
/// <param name="Size">Null unless the output is a terminal that can be redrawn.</param>
internal sealed record Terminal(TextWriter Out, TextWriter Error, Func<(int Columns, int Rows)>? Size = null)
{
    public static Terminal OfProcess() => new(
        Console.Out,
        Console.Error,
        Console.IsOutputRedirected || Environment.GetEnvironmentVariable("TERM") is null or "" or "dumb"
            ? null
            : () => Console.WindowWidth > 0 ? (Console.WindowWidth, Console.WindowHeight) : (80, 24));

    /// <summary>Drops control characters, and those that reorder text. Line breaks and tabs become spaces.</summary>
    public static string OneLine(string text) => string.Concat(text
        .Select(letter => letter is '\n' or '\t' or '\u2028' or '\u2029' ? ' ' : letter)
        .Where(letter => !char.IsControl(letter) && letter is not ((>= '\u202a' and <= '\u202e') or (>= '\u2066' and <= '\u2069'))));

    /// <summary>Later lines are indented, so that a job's text cannot pass for a line of the command's own.</summary>
    public static string Indented(string text) => string.Join("\n    ", text.TrimEnd().Split('\n').Select(line => OneLine(line.Replace("\t", "    "))));

    /// <summary>Cuts to a width, counting wide letters as two columns.</summary>
    public static string Fit(string line, int columns)
    {
        var (width, kept) = (0, 0);
        foreach (var rune in line.EnumerateRunes())
        {
            if ((width += rune.Value is (>= 0x1100 and < 0x2000) or >= 0x2600 ? 2 : 1) > columns)
            {
                return line[..kept] + "…";
            }

            kept += width < columns ? rune.Utf16SequenceLength : 0;
        }

        return line;
    }

    public static IEnumerable<string> Table(IEnumerable<string[]> rows)
    {
        var cells = rows.Select(row => Array.ConvertAll(row, OneLine)).ToList();
        var widths = cells[0].Select((_, column) => cells.Max(row => row[column].Length)).ToList();
        return cells.Select(row => string.Join("  ", row.Select((cell, column) => cell.PadRight(widths[column]))).TrimEnd());
    }

    public static string Time(long millis) => millis is >= -62_135_596_800_000 and <= 253_402_300_799_999
        ? DateTimeOffset.FromUnixTimeMilliseconds(millis).ToString("yyyy-MM-dd'T'HH:mm:ss'Z'", CultureInfo.InvariantCulture)
        : $"{millis} ms";

    public static string Duration(long millis) => TimeSpan.FromMilliseconds(Math.Clamp(millis, 0, 1L << 48)) switch
    {
        { TotalSeconds: < 60 } time => $"{time.TotalSeconds:0.0}s",
        { TotalHours: < 1 } time => $"{time.Minutes}m{time.Seconds:00}s",
        { TotalDays: < 1 } time => $"{time.Hours}h{time.Minutes:00}m",
        var time => $"{time.Days}d{time.Hours:00}h",
    };

    public static string Bytes(long bytes) => bytes switch
    {
        >= 1L << 40 => $"{bytes / (double)(1L << 40):0.0} TiB",
        >= 1L << 30 => $"{bytes / (double)(1L << 30):0.0} GiB",
        >= 1L << 20 => $"{bytes / (double)(1L << 20):0.0} MiB",
        >= 1L << 10 => $"{bytes / 1024.0:0.0} KiB",
        _ => $"{bytes} B",
    };

    public void Print(params IEnumerable<string> lines) => Out.Write(string.Concat(lines.Select(line => line + "\n")));

    /// <summary>On one line, and in ASCII, so that it is as safe on a terminal as in a pipe.</summary>
    public void PrintJson<T>(T value, JsonTypeInfo<T> type) => Print(JsonSerializer.Serialize(value, type));
}
