using System.Globalization;

namespace JobServer.Model;

/// <summary>
/// The landmarks of Beam's event time, which is in milliseconds since the epoch. The first three are the Constants in
/// https://github.com/apache/beam/blob/master/model/pipeline/src/main/proto/org/apache/beam/model/pipeline/v1/beam_runner_api.proto
/// </summary>
public static class EventTime
{
    public const long Min = -9_223_372_036_854_775;

    /// <summary>The end of time. A watermark that has reached it promises that no more elements will come.</summary>
    public const long Max = 9_223_372_036_854_775;

    /// <summary>The max timestamp of the global window, which is a day before <see cref="Max"/>.</summary>
    public const long EndOfGlobalWindow = 9_223_371_950_454_775;

    /// <summary>The time of a timer or hold that does not exist. It is later than every watermark.</summary>
    public const long Never = long.MaxValue;

    // DateTimeOffset covers only the years 1 to 9999.
    private const long MinCalendarTime = -62_135_596_800_000;
    private const long MaxCalendarTime = 253_402_300_799_999;

    public static long Clamp(long millis) => Math.Clamp(millis, Min, Max);

    /// <summary>
    /// The last instant at which a window still takes late data. Beam calls it the garbage collection time. It is never after the end
    /// of the global window, so every window expires before the watermark reaches <see cref="Max"/>.
    /// </summary>
    public static long Expiry(long windowMaxTimestamp, long allowedLateness)
    {
        // The comparison subtracts, because the sum could overflow.
        if (windowMaxTimestamp >= EndOfGlobalWindow || allowedLateness >= EndOfGlobalWindow - windowMaxTimestamp)
        {
            return EndOfGlobalWindow;
        }

        return windowMaxTimestamp + allowedLateness;
    }

    /// <summary>Words a time for a message to the user.</summary>
    public static string Describe(long millis) => millis switch
    {
        <= Min => "the beginning of time",
        >= Max => "the end of time",
        EndOfGlobalWindow => "the end of the global window",
        >= MinCalendarTime and <= MaxCalendarTime =>
            DateTimeOffset.FromUnixTimeMilliseconds(millis).ToString("yyyy-MM-dd'T'HH:mm:ss.fff'Z'", CultureInfo.InvariantCulture),
        _ => string.Create(CultureInfo.InvariantCulture, $"{millis} ms"),
    };
}
