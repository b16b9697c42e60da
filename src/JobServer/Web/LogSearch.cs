using System.Globalization;
using JobServer.Jobs;
using Microsoft.AspNetCore.Http;

namespace JobServer.Web;

/// <summary>Finds the lines of a job's log that a query asks for.</summary>
internal static class LogSearch
{
    public const int MaxLimit = 10_000;

    private const int DefaultLimit = 1000;

    public static string[] Levels { get; } = ["debug", "info", "warning", "error"];

    /// <summary>With <c>after</c>, the oldest lines that match; without it, the newest.</summary>
    /// <exception cref="HttpProblem">A parameter is malformed.</exception>
    public static LogPage Run(Job job, IQueryCollection query)
    {
        var (after, before) = (Number(query, "after", 0, long.MaxValue), Number(query, "before", 0, long.MaxValue) ?? long.MaxValue);
        var limit = (int)(Number(query, "limit", 1, MaxLimit) ?? DefaultLimit);
        var least = query["level"].ToString() is { Length: > 0 } level ? Array.IndexOf(Levels, level) : 0;
        if (least < 0)
        {
            throw new HttpProblem(StatusCodes.Status400BadRequest, "level takes debug, info, warning or error.");
        }

        var (search, log, pipeline) = (query["search"].ToString(), job.Log(), job.Pipeline());
        bool Holds(string? text) => text?.Contains(search, StringComparison.OrdinalIgnoreCase) == true;
        var page = log.Read(after ?? 0);
        var matches = page.Entries
            .Where(entry => entry.Number < before && Rank(entry.Line.Severity) >= least && (Holds(entry.Line.Text) || Holds(pipeline.NameOf(entry.Line.TransformId))))
            .ToList();
        var more = matches.Count > limit;
        var lines = (after is null ? matches.TakeLast(limit) : matches.Take(limit)).Select(entry => new LogView(
            entry.Number,
            JobViews.ClampTime(entry.Line.Time),
            Levels[Rank(entry.Line.Severity)],
            entry.Line.Source,
            JobViews.OrNull(entry.Line.TransformId),
            pipeline.NameOf(entry.Line.TransformId),
            entry.Line.Text)).ToList();

        // Entries are numbered without gaps, so a missing number is a line that was dropped.
        var last = page.Entries is [.., var newest] ? newest.Number : after ?? 0;
        var cutShort = more && after is not null;
        return new(lines, cutShort ? lines[^1].Number : last, more, page.Closed && !cutShort, page.Entries.Count < last - (after ?? 0));
    }

    private static int Rank(Severity severity) => severity switch
    {
        Severity.Trace or Severity.Debug => 0,
        Severity.Warn => 2,
        Severity.Error or Severity.Critical => 3,
        _ => 1,
    };

    private static long? Number(IQueryCollection query, string name, long least, long most) =>
        query[name].ToString() is not { Length: > 0 } text ? null
        : long.TryParse(text, CultureInfo.InvariantCulture, out var number) && number >= least && number <= most ? number
        : throw new HttpProblem(StatusCodes.Status400BadRequest, $"{name} takes a whole number {(most == long.MaxValue ? $"of {least} or more" : $"from {least} to {most}")}.");
}
