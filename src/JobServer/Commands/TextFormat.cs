using System.Globalization;
using System.Text;
using static JobServer.Configuration.FlagValues;

namespace JobServer.Commands;

/// <summary>Formats tables, times and sizes for the commands' plain output.</summary>
internal static class TextFormat
{
    // This is far beyond any job's duration, and within what a TimeSpan holds.
    private const long MaxDurationMillis = 1L << 48;

    private static readonly long MinDateMillis = DateTimeOffset.MinValue.ToUnixTimeMilliseconds();
    private static readonly long MaxDateMillis = DateTimeOffset.MaxValue.ToUnixTimeMilliseconds();

    /// <summary>Cuts a line that is wider than some columns, and ends it with an ellipsis.</summary>
    public static string Fit(string line, int columns)
    {
        var width = 0;
        var lengthBeforeEllipsis = 0;
        foreach (var rune in line.EnumerateRunes())
        {
            width += ColumnsOf(rune);
            if (width > columns)
            {
                return line[..lengthBeforeEllipsis] + "…";
            }

            if (width < columns)
            {
                lengthBeforeEllipsis += rune.Utf16SequenceLength;
            }
        }

        return line;
    }

    /// <summary>Lines up the cells in columns, and makes each safe to print.</summary>
    /// <param name="rows">At least one, and all of the same length.</param>
    public static IEnumerable<string> Table(IEnumerable<string[]> rows)
    {
        var safeRows = rows.Select(row => Array.ConvertAll(row, Terminal.OneLine)).ToList();
        var widths = new int[safeRows[0].Length];
        for (var column = 0; column < widths.Length; column++)
        {
            widths[column] = safeRows.Max(row => row[column].Length);
        }

        foreach (var row in safeRows)
        {
            var padded = row.Select((cell, column) => cell.PadRight(widths[column]));
            yield return string.Join("  ", padded).TrimEnd();
        }
    }

    /// <summary>A time in UTC. An event time can be outside the years 1 to 9999, and is then shown as a number.</summary>
    public static string Time(long millis)
    {
        if (millis < MinDateMillis || millis > MaxDateMillis)
        {
            return $"{millis} ms";
        }

        return DateTimeOffset.FromUnixTimeMilliseconds(millis).ToString("yyyy-MM-dd'T'HH:mm:ss'Z'", CultureInfo.InvariantCulture);
    }

    public static string Duration(long millis)
    {
        var time = TimeSpan.FromMilliseconds(Math.Clamp(millis, 0, MaxDurationMillis));
        return time switch
        {
            { TotalMinutes: < 1 } => $"{time.TotalSeconds:0.0}s",
            { TotalHours: < 1 } => $"{time.Minutes}m{time.Seconds:00}s",
            { TotalDays: < 1 } => $"{time.Hours}h{time.Minutes:00}m",
            _ => $"{time.Days}d{time.Hours:00}h",
        };
    }

    public static string Bytes(long bytes) => bytes switch
    {
        >= Tebibyte => $"{bytes / (double)Tebibyte:0.0} TiB",
        >= Gibibyte => $"{bytes / (double)Gibibyte:0.0} GiB",
        >= Mebibyte => $"{bytes / (double)Mebibyte:0.0} MiB",
        >= Kibibyte => $"{bytes / (double)Kibibyte:0.0} KiB",
        _ => $"{bytes} B",
    };

    /// <summary>
    /// A generous estimate, since a line that wraps spoils a redraw and one that is cut early does not. East Asian scripts and emoji
    /// are in these ranges, and the blocks of a progress bar are between them.
    /// </summary>
    private static int ColumnsOf(Rune rune) => rune.Value is (>= 0x1100 and < 0x2000) or >= 0x2600 ? 2 : 1;
}
