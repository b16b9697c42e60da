using JobServer.Model.Logging;
using JobServer.Protocol;

namespace JobServer.Jobs;

/// <summary>One entry in a job's <see cref="MessageBuffer"/>: a message, or a change of the job's state.</summary>
/// <param name="Number">Counts from 1. Numbers are missing where old messages were dropped.</param>
/// <param name="Line">For a change of state, a line that describes the change in words.</param>
/// <param name="NewState">Unspecified for a message.</param>
internal sealed record MessageEntry(long Number, LogLine Line, State NewState = State.Unspecified)
{
    /// <summary>The source of the one line that says why a job failed.</summary>
    public const string FailureSource = "failure";

    public bool IsMessage => NewState == State.Unspecified;

    public bool IsFailure => Line.Source == FailureSource;

    /// <summary>The line that describes the job's change to its present state.</summary>
    public static LogLine StateLine(JobSummary summary) => new()
    {
        Time = summary.Changed.ToUnixTimeMilliseconds(),
        Severity = Severity.Info,
        Text = $"The job is {summary.State.Name()}.",
        Source = LogSources.Server,
    };

    /// <summary>
    /// The entries that end a job's messages: its failure, if any, and then its last state. The failure comes first, so that a client
    /// that stops reading at FAILED has seen the cause.
    /// </summary>
    /// <param name="lastNumber">The number of the job's newest entry so far.</param>
    public static List<MessageEntry> ClosingEntries(JobSummary summary, long lastNumber)
    {
        var entries = new List<MessageEntry>();
        var number = lastNumber + 1;
        if (summary.Error is { } failure)
        {
            var line = new LogLine
            {
                Time = summary.Changed.ToUnixTimeMilliseconds(),
                Severity = Severity.Error,
                Text = failure.Message,
                Source = FailureSource,
                TransformId = failure.TransformId,
            };
            entries.Add(new MessageEntry(number, line));
            number++;
        }

        entries.Add(new MessageEntry(number, StateLine(summary), summary.State));
        return entries;
    }
}
