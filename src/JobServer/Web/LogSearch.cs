using System.Globalization;
using JobServer.Jobs;
using JobServer.Protocol;
using JobServer.Protocol.Pipelines;
using Microsoft.AspNetCore.Http;

namespace JobServer.Web;

/// <summary>Answers <c>GET jobs/ID/logs</c> with one page of the lines that match the query.</summary>
internal static class LogSearch
{
    public const int MaxLimit = 10_000;

    private const int DefaultLimit = 1000;

    /// <summary>The API's levels, from the least important. Beam has seven severities, which map to these.</summary>
    public static string[] Levels { get; } = ["debug", "info", "warning", "error"];

    /// <summary>With <c>after</c>, returns the oldest lines that match; without it, the newest.</summary>
    /// <exception cref="HttpStatusException">A parameter is malformed.</exception>
    public static LogPage Run(Job job, IQueryCollection query)
    {
        var after = ReadNumber(query, "after", min: 0, max: long.MaxValue);
        var before = ReadNumber(query, "before", min: 0, max: long.MaxValue) ?? long.MaxValue;
        var limit = (int)(ReadNumber(query, "limit", min: 1, max: MaxLimit) ?? DefaultLimit);
        var minLevel = ReadLevel(query);
        var search = query["search"].ToString();

        var pipeline = job.Pipeline();
        var start = after ?? 0;
        var page = job.Messages().Read(start);
        var matches = page.Entries
            .Where(entry => entry.Number < before && LevelOf(entry.Line.Severity) >= minLevel && Mentions(entry.Line, search, pipeline))
            .ToList();

        var readsForwards = after is not null;
        var chosen = readsForwards ? matches.Take(limit) : matches.TakeLast(limit);
        var lines = chosen.Select(entry => ViewOfLine(entry.Number, entry.Line, pipeline)).ToList();
        var hasMore = matches.Count > limit;
        var hasLaterMatches = hasMore && readsForwards;
        var newestNumber = page.Entries is [.., var newest] ? newest.Number : start;

        // Entries are numbered without gaps, so a missing number is a line that was dropped.
        var someWereDropped = page.Entries.Count < newestNumber - start;
        return new LogPage(
            Lines: lines,
            Next: hasLaterMatches ? lines[^1].Number : newestNumber,
            More: hasMore,
            Closed: page.Closed && !hasLaterMatches,
            Dropped: someWereDropped);
    }

    /// <summary>Whether the text is in the line or in the name of its transform.</summary>
    private static bool Mentions(LogLine line, string text, Pipeline pipeline)
    {
        if (line.Text.Contains(text, StringComparison.OrdinalIgnoreCase))
        {
            return true;
        }

        return pipeline.NameOf(line.TransformId) is { } transform && transform.Contains(text, StringComparison.OrdinalIgnoreCase);
    }

    private static LogView ViewOfLine(long number, LogLine line, Pipeline pipeline) => new(
        Number: number,
        Time: JobViews.ClampTime(line.Time),
        Level: Levels[LevelOf(line.Severity)],
        Source: line.Source,
        TransformId: JobViews.NullIfEmpty(line.TransformId),
        Transform: pipeline.NameOf(line.TransformId),
        Text: line.Text);

    /// <returns>An index into <see cref="Levels"/>.</returns>
    private static int LevelOf(Severity severity) => severity switch
    {
        Severity.Trace or Severity.Debug => 0,
        Severity.Warn => 2,
        Severity.Error or Severity.Critical => 3,
        _ => 1,
    };

    /// <returns>An index into <see cref="Levels"/>.</returns>
    private static int ReadLevel(IQueryCollection query)
    {
        var name = query["level"].ToString();
        if (name.Length == 0)
        {
            return 0;
        }

        var level = Array.IndexOf(Levels, name);
        if (level < 0)
        {
            throw new HttpStatusException(StatusCodes.Status400BadRequest, "level takes debug, info, warning or error.");
        }

        return level;
    }

    /// <returns>Null if the query does not have it.</returns>
    private static long? ReadNumber(IQueryCollection query, string name, long min, long max)
    {
        var text = query[name].ToString();
        if (text.Length == 0)
        {
            return null;
        }

        if (!long.TryParse(text, CultureInfo.InvariantCulture, out var number) || number < min || number > max)
        {
            var range = max == long.MaxValue ? $"of {min} or more" : $"from {min} to {max}";
            throw new HttpStatusException(StatusCodes.Status400BadRequest, $"{name} takes a whole number {range}.");
        }

        return number;
    }
}
