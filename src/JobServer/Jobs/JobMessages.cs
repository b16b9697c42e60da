using System.Text.RegularExpressions;
using JobServer.Configuration;
using JobServer.Hosting;
using JobServer.Options;
using JobServer.Protocol;
using JobServer.Security;

namespace JobServer.Jobs;

/// <summary>Writes a job's log: at its level, cut to size, without its secrets, and echoed to the server's own log.</summary>
internal sealed partial class JobMessages(Submission submission, Secrets secrets, JobServices services)
{
    private const string Source = "server";

    // Both are well inside the 4 MiB that a gRPC client takes in one message.
    private const int MaxLineLength = 32 << 10;
    private const int MaxFailureLength = 256 << 10;

    private readonly Lock _gate = new();
    private bool _ended;

    public MessageBuffer Log { get; } = new(services.Settings.Get(Flags.MaxLogLines));

    /// <summary>The entries that end a job's log. The failure comes first: Go's client stops at FAILED once it has seen an error.</summary>
    public static List<MessageEntry> Ending(JobSummary summary, long after)
    {
        var entries = new List<MessageEntry>();
        if (summary.Error is { } error)
        {
            var line = new LogLine
            {
                Time = summary.Changed.ToUnixTimeMilliseconds(),
                Severity = Severity.Error,
                Text = error.Message,
                Source = MessageEntry.FailureSource,
                TransformId = error.TransformId,
            };
            entries.Add(new(++after, line));
        }

        entries.Add(new(after + 1, StateLine(summary), summary.State));
        return entries;
    }

    /// <summary>Takes a line from the run or its harnesses.</summary>
    public void Add(LogLine line)
    {
        if ((line.Severity == Severity.Unspecified ? Severity.Info : line.Severity) >= submission.Options.LogLevel && !GoEcho().IsMatch(line.Text))
        {
            Write(line);
        }
    }

    public void Say(Severity severity, string text) => Add(new LogLine { Severity = severity, Text = text, Source = Source });

    /// <summary>What the user should know before the job starts.</summary>
    public void SayOpening()
    {
        foreach (var warning in submission.Warnings.Prepend(submission.Engine.Notice).OfType<string>())
        {
            Say(Severity.Warn, warning);
        }

        if (FlagWarnings.NoteForJob(services.Settings, submission.Engine) is { } note)
        {
            Say(Severity.Info, note);
        }

        if (submission.Options.TestMode)
        {
            // The user asked for it, so it shows at any log level.
            foreach (var lines in services.Backend.Print(submission.Plan).TrimEnd().Split('\n').Chunk(100))
            {
                Write(new LogLine { Severity = Severity.Notice, Text = string.Join('\n', lines), Source = "plan" });
            }
        }
    }

    public void Announce(JobSummary summary)
    {
        Log.Add(StateLine(summary), summary.State);
        services.Logger.JobState(summary.Id, summary.State.Name());
    }

    public Failure Presentable(Failure failure) =>
        new(failure) { Message = Texts.Shorten(secrets.Hide(failure.Message), MaxFailureLength) };

    /// <summary>Takes no more lines.</summary>
    /// <returns>The entries with which to close the log.</returns>
    public List<MessageEntry> End(JobSummary summary)
    {
        lock (_gate)
        {
            _ended = true;
        }

        if (summary.Error is { } error)
        {
            services.Logger.JobFailed(summary.Id, error.Message);
        }
        else
        {
            services.Logger.JobState(summary.Id, summary.State.Name());
        }

        return Ending(summary, Log.Last);
    }

    // Go's client logs each message with this prefix. In loopback its harness has taken over the process's logger and
    // sends the line back, so passing it on would loop without end.
    [GeneratedRegex(@"^\(time=[0-9T:.Z-]{24}\)\(id=[0-9]+\)")]
    private static partial Regex GoEcho();

    private static LogLine StateLine(JobSummary summary) => new()
    {
        Time = summary.Changed.ToUnixTimeMilliseconds(),
        Severity = Severity.Info,
        Text = $"The job is {summary.State.Name()}.",
        Source = Source,
    };

    private void Write(LogLine original)
    {
        var line = new LogLine(original)
        {
            Time = original.Time != 0 ? original.Time : services.Time.GetUtcNow().ToUnixTimeMilliseconds(),
            Text = Texts.Shorten(secrets.Hide(original.Text), MaxLineLength),
            Source = original.Source == MessageEntry.FailureSource ? Source : original.Source,
            TransformId = submission.Plan.Origins.GetValueOrDefault(original.TransformId)?.TransformId ?? Texts.Shorten(original.TransformId, 1000),
        };
        lock (_gate)
        {
            if (!_ended)
            {
                Log.Add(line);
            }
        }

        services.Logger.JobLine(submission.Id, line);
    }
}
