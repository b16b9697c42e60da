using System.Globalization;
using System.Net;
using JobServer.Model;

namespace JobServer.Configuration;

/// <summary>Reads values as people type them. Each reader throws a <see cref="FormatException"/> that says what it takes.</summary>
internal static class FlagValues
{
    public static string Text(string text) => text;

    public static bool Bool(string text) => PipelineOptions.ParseBool(text) ?? throw Takes("true or false", text);

    public static Func<string, int> Number(int least, int most = int.MaxValue) => text =>
        PipelineOptions.ParseLong(text) is { } number && number >= least && number <= most
            ? (int)number
            : throw Takes(most == int.MaxValue ? $"a whole number of {least} or more" : $"a whole number from {least} to {most}", text);

    public static int Port(string text) =>
        PipelineOptions.ParseLong(text) is >= 0 and <= 65535 and var port ? (int)port : throw Takes("a port from 0 to 65535", text);

    /// <returns>-1 for any negative number, and for "off".</returns>
    public static int PortOrOff(string text) =>
        PipelineOptions.ParseLong(text) < 0 || Word(text) is "off" or "none" or "false" ? -1 : Port(text);

    public static (int First, int Last) PortRange(string text)
    {
        var ends = text.Split(['-', ':'], 2).Select(PipelineOptions.ParseLong).ToList();
        return ends[0] is >= 0 and var first && ends[^1] is <= 65535 and var last && first <= last
            ? ((int)first, (int)last)
            : throw Takes("a port or a range such as 8100-8200", text);
    }

    /// <summary>Bytes. Units are powers of 1024, as in Spark and Java.</summary>
    public static Func<string, long> Size(long least, long most = long.MaxValue / 2) => text =>
    {
        var (number, unit) = Split(text);
        var bytes = number * unit switch
        {
            "" or "b" => 1L,
            "k" or "kb" or "ki" or "kib" => 1L << 10,
            "m" or "mb" or "mi" or "mib" => 1L << 20,
            "g" or "gb" or "gi" or "gib" => 1L << 30,
            "t" or "tb" or "ti" or "tib" => 1L << 40,
            _ => double.NaN,
        };
        return double.IsNaN(bytes) ? throw Takes("a size such as 256m or 2g", text)
            : bytes < least ? throw Takes($"a size of at least {FormatSize(least)}", text)
            : bytes > most ? throw Takes($"a size of at most {FormatSize(most)}", text)
            : (long)bytes;
    };

    /// <summary>A bare number is seconds.</summary>
    public static TimeSpan Duration(string text)
    {
        var (number, unit) = Split(text);
        var seconds = number * unit switch
        {
            "ms" or "millis" => 0.001,
            "" or "s" or "sec" or "secs" or "second" or "seconds" => 1,
            "m" or "min" or "mins" or "minute" or "minutes" => 60,
            "h" or "hr" or "hour" or "hours" => 3600,
            "d" or "day" or "days" => 86400,
            _ => double.NaN,
        };

        // Timers count milliseconds in 31 bits.
        return seconds is >= 0 and <= 24 * 86400 ? TimeSpan.FromSeconds(seconds) : throw Takes("a time such as 500ms, 30s or 5m, up to 24d", text);
    }

    public static TimeSpan PositiveDuration(string text) =>
        Duration(text) is { Ticks: > 0 } time ? time : throw Takes("a time above zero", text);

    /// <summary>One of some lowercase words, in any case.</summary>
    public static Func<string, string> Choice(params string[] words) => text =>
        words.Contains(Word(text)) ? Word(text) : throw Takes($"{string.Join(", ", words[..^1])} or {words[^1]}", text);

    public static KeyValuePair<string, string> Pair(string text) =>
        text.Split('=', 2) is [{ Length: > 0 } key, var value] ? new(key.Trim(), value) : throw Takes("key=value", text);

    /// <summary>An address, or a network in CIDR notation.</summary>
    public static IPNetwork Network(string text) =>
        IPNetwork.TryParse(text, out var network) ? network
        : (text.Contains(':') || text.Count('.') == 3) && IPAddress.TryParse(text, out var address) ? new(address, address.GetAddressBytes().Length * 8)
        : throw Takes("an address or a network such as 10.0.0.0/8", text);

    /// <summary>An absolute path. Shells leave the tilde of <c>--flag=~/path</c> alone.</summary>
    public static string LocalPath(string text) => Path.GetFullPath(
        text == "~" || text.StartsWith("~/", StringComparison.Ordinal)
            ? Environment.GetFolderPath(Environment.SpecialFolder.UserProfile) + text[1..]
            : Uri.TryCreate(text, UriKind.Absolute, out var uri) && text.Contains("://", StringComparison.Ordinal)
                ? uri.IsFile ? uri.LocalPath : throw Takes("a local path", text)
                : text);

    public static string ExistingFile(string text) =>
        LocalPath(text) is var path && File.Exists(path) ? path : throw Takes("a file that exists", text);

    public static string FormatSize(long bytes) => bytes switch
    {
        >= 1L << 30 => string.Create(CultureInfo.InvariantCulture, $"{bytes / (double)(1L << 30):0.##}g"),
        >= 1L << 20 => string.Create(CultureInfo.InvariantCulture, $"{bytes / (double)(1L << 20):0.##}m"),
        >= 1L << 10 => string.Create(CultureInfo.InvariantCulture, $"{bytes / 1024.0:0.##}k"),
        _ => $"{bytes} bytes",
    };

    public static string FormatDuration(TimeSpan time) => time.TotalSeconds switch
    {
        >= 3600 => string.Create(CultureInfo.InvariantCulture, $"{time.TotalHours:0.##}h"),
        >= 60 => string.Create(CultureInfo.InvariantCulture, $"{time.TotalMinutes:0.##}m"),
        _ => string.Create(CultureInfo.InvariantCulture, $"{time.TotalSeconds:0.###}s"),
    };

    private static string Word(string text) => text.Trim().ToLowerInvariant();

    private static (double Number, string Unit) Split(string text)
    {
        var word = Word(text).Replace("_", "");
        var digits = word.TakeWhile(letter => char.IsAsciiDigit(letter) || letter == '.').Count();
        return (double.TryParse(word.AsSpan(0, digits), CultureInfo.InvariantCulture, out var number) ? number : double.NaN, word[digits..].Trim());
    }

    private static FormatException Takes(string what, string text) => new($"{what}, not '{text}'");
}
