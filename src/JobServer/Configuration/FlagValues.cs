using System.Globalization;
using System.Net;
using JobServer.Model;

namespace JobServer.Configuration;

/// <summary>
/// Reads the values of <see cref="Flags"/> as people type them. For a bad value each reader throws a <see cref="FormatException"/>,
/// whose message completes the sentence "The flag takes ...".
/// </summary>
internal static class FlagValues
{
    public const long Kibibyte = 1L << 10;
    public const long Mebibyte = 1L << 20;
    public const long Gibibyte = 1L << 30;
    public const long Tebibyte = 1L << 40;

    // .NET's timers count milliseconds in 31 bits, which is a little over 24 days.
    private const long MaxDurationSeconds = 24 * TimeSpan.SecondsPerDay;

    public static string Text(string text) => text;

    public static bool Bool(string text)
    {
        if (PipelineOptions.ParseBool(text) is not { } value)
        {
            throw Expected("true or false", text);
        }

        return value;
    }

    public static Func<string, int> Number(int min, int max = int.MaxValue) => text =>
    {
        if (PipelineOptions.ParseLong(text) is not { } number || number < min || number > max)
        {
            var range = max == int.MaxValue ? $"of {min} or more" : $"from {min} to {max}";
            throw Expected($"a whole number {range}", text);
        }

        return (int)number;
    };

    public static int Port(string text)
    {
        if (ParsePort(text) is not { } port)
        {
            throw Expected("a port from 0 to 65535", text);
        }

        return port;
    }

    /// <returns>-1 for any negative number, and for "off".</returns>
    public static int PortOrOff(string text)
    {
        var isOff = PipelineOptions.ParseLong(text) < 0 || Lowercase(text) is "off" or "none" or "false";
        return isOff ? -1 : Port(text);
    }

    /// <summary>A single port is a range of one.</summary>
    public static (int First, int Last) PortRange(string text)
    {
        var ends = text.Split(['-', ':'], 2);
        if (ParsePort(ends[0]) is not { } first || ParsePort(ends[^1]) is not { } last || first > last)
        {
            throw Expected("a port or a range such as 8100-8200", text);
        }

        return (first, last);
    }

    /// <summary>A number of bytes. Units are powers of 1024, as in Spark and Java.</summary>
    public static Func<string, long> Size(long min, long max = long.MaxValue / 2) => text =>
    {
        var (number, unit) = SplitQuantity(text);
        var bytes = number * BytesPer(unit);
        if (double.IsNaN(bytes))
        {
            throw Expected("a size such as 256m or 2g", text);
        }

        if (bytes < min)
        {
            throw Expected($"a size of at least {FormatSize(min)}", text);
        }

        if (bytes > max)
        {
            throw Expected($"a size of at most {FormatSize(max)}", text);
        }

        return (long)bytes;
    };

    /// <summary>A bare number is seconds.</summary>
    public static TimeSpan Duration(string text)
    {
        var (number, unit) = SplitQuantity(text);
        var seconds = number * SecondsPer(unit);
        if (double.IsNaN(seconds) || seconds > MaxDurationSeconds)
        {
            throw Expected("a time such as 500ms, 30s or 5m, up to 24d", text);
        }

        return TimeSpan.FromSeconds(seconds);
    }

    public static TimeSpan PositiveDuration(string text)
    {
        var duration = Duration(text);
        if (duration <= TimeSpan.Zero)
        {
            throw Expected("a time above zero", text);
        }

        return duration;
    }

    /// <summary>One of some lowercase words, which may be typed in any case.</summary>
    public static Func<string, string> Choice(params string[] words) => text =>
    {
        var word = Lowercase(text);
        if (!words.Contains(word))
        {
            throw Expected($"{string.Join(", ", words[..^1])} or {words[^1]}", text);
        }

        return word;
    };

    public static KeyValuePair<string, string> Pair(string text)
    {
        if (text.Split('=', 2) is not [{ Length: > 0 } key, var value])
        {
            throw Expected("key=value", text);
        }

        return KeyValuePair.Create(key.Trim(), value);
    }

    /// <summary>An address, or a network in CIDR notation.</summary>
    public static IPNetwork Network(string text)
    {
        if (IPNetwork.TryParse(text, out var network))
        {
            return network;
        }

        // IPAddress would read "10" as 0.0.0.10, which nobody means.
        var isWrittenInFull = text.Contains(':') || text.Count('.') == 3;
        if (!isWrittenInFull || !IPAddress.TryParse(text, out var address))
        {
            throw Expected("an address or a network such as 10.0.0.0/8", text);
        }

        var addressBits = address.GetAddressBytes().Length * 8;
        return new IPNetwork(address, addressBits);
    }

    /// <summary>Makes an absolute path of a path or a <c>file://</c> URL.</summary>
    public static string LocalPath(string text)
    {
        // Shells do not expand the tilde of --flag=~/path.
        if (text == "~" || text.StartsWith("~/", StringComparison.Ordinal))
        {
            return Path.GetFullPath(Environment.GetFolderPath(Environment.SpecialFolder.UserProfile) + text[1..]);
        }

        if (!text.Contains("://", StringComparison.Ordinal) || !Uri.TryCreate(text, UriKind.Absolute, out var uri))
        {
            return Path.GetFullPath(text);
        }

        if (!uri.IsFile)
        {
            throw Expected("a local path", text);
        }

        return Path.GetFullPath(uri.LocalPath);
    }

    public static string ExistingFile(string text)
    {
        var path = LocalPath(text);
        if (!File.Exists(path))
        {
            throw Expected("a file that exists", text);
        }

        return path;
    }

    /// <summary>Writes a size as a flag would take it, for messages that name a limit.</summary>
    public static string FormatSize(long bytes) => bytes switch
    {
        >= Gibibyte => string.Create(CultureInfo.InvariantCulture, $"{bytes / (double)Gibibyte:0.##}g"),
        >= Mebibyte => string.Create(CultureInfo.InvariantCulture, $"{bytes / (double)Mebibyte:0.##}m"),
        >= Kibibyte => string.Create(CultureInfo.InvariantCulture, $"{bytes / (double)Kibibyte:0.##}k"),
        _ => $"{bytes} bytes",
    };

    /// <summary>Writes a time as a flag would take it, for messages that name a limit.</summary>
    public static string FormatDuration(TimeSpan time) => time.TotalSeconds switch
    {
        >= TimeSpan.SecondsPerHour => string.Create(CultureInfo.InvariantCulture, $"{time.TotalHours:0.##}h"),
        >= TimeSpan.SecondsPerMinute => string.Create(CultureInfo.InvariantCulture, $"{time.TotalMinutes:0.##}m"),
        _ => string.Create(CultureInfo.InvariantCulture, $"{time.TotalSeconds:0.###}s"),
    };

    private static string Lowercase(string text) => text.Trim().ToLowerInvariant();

    private static int? ParsePort(string text)
    {
        var number = PipelineOptions.ParseLong(text);
        return number is >= IPEndPoint.MinPort and <= IPEndPoint.MaxPort ? (int)number : null;
    }

    /// <summary>Splits "1.5 GiB" into 1.5 and "gib". The number is never negative, and is NaN if there is none.</summary>
    private static (double Number, string Unit) SplitQuantity(string text)
    {
        var quantity = Lowercase(text).Replace("_", "");
        var numberLength = quantity.TakeWhile(character => char.IsAsciiDigit(character) || character == '.').Count();
        if (!double.TryParse(quantity.AsSpan(0, numberLength), CultureInfo.InvariantCulture, out var number))
        {
            number = double.NaN;
        }

        return (number, quantity[numberLength..].Trim());
    }

    /// <returns>NaN for an unknown unit.</returns>
    private static double BytesPer(string unit) => unit switch
    {
        "" or "b" => 1,
        "k" or "kb" or "ki" or "kib" => Kibibyte,
        "m" or "mb" or "mi" or "mib" => Mebibyte,
        "g" or "gb" or "gi" or "gib" => Gibibyte,
        "t" or "tb" or "ti" or "tib" => Tebibyte,
        _ => double.NaN,
    };

    /// <returns>NaN for an unknown unit.</returns>
    private static double SecondsPer(string unit) => unit switch
    {
        "ms" or "millis" => 0.001,
        "" or "s" or "sec" or "secs" or "second" or "seconds" => 1,
        "m" or "min" or "mins" or "minute" or "minutes" => TimeSpan.SecondsPerMinute,
        "h" or "hr" or "hour" or "hours" => TimeSpan.SecondsPerHour,
        "d" or "day" or "days" => TimeSpan.SecondsPerDay,
        _ => double.NaN,
    };

    private static FormatException Expected(string what, string text) => new($"{what}, not '{text}'");
}
