using System.Globalization;

namespace JobServer.Model;

/// <summary>Beam's time line, in milliseconds since the epoch.</summary>
public static class EventTime
{
    public const long Min = -9_223_372_036_854_775;
    public const long Max = 9_223_372_036_854_775;
    public const long EndOfGlobalWindow = 9_223_371_950_454_775;

    /// <summary>Later than every watermark: the time of a timer or hold that does not exist.</summary>
    public const long Never = long.MaxValue;

    public static long Clamp(long millis) => Math.Clamp(millis, Min, Max);

    /// <summary>The last instant at which a window still takes late data.</summary>
    public static long Expiry(long windowMaxTimestamp, long allowedLateness) =>
        windowMaxTimestamp >= EndOfGlobalWindow || allowedLateness >= EndOfGlobalWindow - windowMaxTimestamp
            ? EndOfGlobalWindow
            : windowMaxTimestamp + allowedLateness;

    public static string Describe(long millis) => millis switch
    {
        <= Min => "the beginning of time",
        >= Max => "the end of time",
        EndOfGlobalWindow => "the end of the global window",
        >= -62_135_596_800_000 and <= 253_402_300_799_999 =>
            DateTimeOffset.FromUnixTimeMilliseconds(millis).ToString("yyyy-MM-dd'T'HH:mm:ss.fff'Z'", CultureInfo.InvariantCulture),
        _ => string.Create(CultureInfo.InvariantCulture, $"{millis} ms"),
    };
}
