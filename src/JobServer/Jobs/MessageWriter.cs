using System.Text.RegularExpressions;
using JobServer.Configuration;
using JobServer.Hosting;
using JobServer.Model.Logging;
using JobServer.Options;
using JobServer.Protocol;
using JobServer.Security;
using Microsoft.Extensions.Logging;

namespace JobServer.Jobs;

/// <summary>
/// The way into a <see cref="LiveJob"/>'s <see cref="MessageBuffer"/>. It drops lines below the job's log level, masks secrets, cuts
/// long lines short, and copies each line to the server's own log. Any thread may call it.
/// </summary>
internal sealed partial class MessageWriter
{
    // Both are well inside the 4 MiB that a gRPC client takes in one message.
    private const int MaxLineLength = 32 << 10;
    private const int MaxFailureLength = 256 << 10;

    private const int MaxTransformIdLength = 1000;
    private const int PlanLinesPerMessage = 100;
    private const string PlanSource = "plan";

    private readonly Lock _lock = new();
    private readonly Submission _submission;
    private readonly JobSecrets _secrets;
    private readonly SharedServices _services;
    private bool _ended;

    public MessageWriter(Submission submission, JobSecrets secrets, SharedServices services)
    {
        _submission = submission;
        _secrets = secrets;
        _services = services;
        Buffer = new MessageBuffer(services.Settings.Get(Flags.MaxLogLines));
        Logger = new JobLogger(LogSources.Server, Write, services.Time);
    }

    public MessageBuffer Buffer { get; }

    /// <summary>Takes the server's own lines for the user of this job.</summary>
    public ILogger Logger { get; }

    /// <summary>Takes a line from <see cref="Logger"/>, the coordinator, the engine or an SDK harness.</summary>
    public void Write(LogLine line)
    {
        var severity = line.Severity == Severity.Unspecified ? Severity.Info : line.Severity;
        if (severity >= _submission.Options.LogLevel && !EchoFromGoClient().IsMatch(line.Text))
        {
            WriteAtAnyLevel(line);
        }
    }

    /// <summary>Writes what the user should know before the job starts.</summary>
    public void WriteOpeningMessages()
    {
        if (_submission.Engine.Notice is { } notice)
        {
            Logger.Warn(notice);
        }

        foreach (var warning in _submission.Warnings)
        {
            Logger.Warn(warning);
        }

        if (FlagWarnings.NoteForJob(_services.Settings, _submission.Engine) is { } note)
        {
            Logger.Info(note);
        }

        if (_submission.Options.TestMode)
        {
            WritePlan();
        }
    }

    public void WriteStateChange(JobSummary summary)
    {
        Buffer.Add(MessageEntry.StateLine(summary), summary.State);
        _services.ServerLogger.JobState(summary.Id, summary.State.Name());
    }

    /// <summary>Returns a copy of the failure that may be shown: without secrets, and short enough for a gRPC message.</summary>
    public Failure MaskAndShorten(Failure failure) =>
        new(failure) { Message = LongText.Shorten(_secrets.Hide(failure.Message), MaxFailureLength) };

    /// <summary>
    /// Stops adding lines to the buffer, and numbers the entries with which the caller is to close it. Nothing may come after those
    /// entries, because Python shows the last error in the stream as the cause of a failure.
    /// </summary>
    public List<MessageEntry> End(JobSummary summary)
    {
        lock (_lock)
        {
            _ended = true;
        }

        if (summary.Error is { } failure)
        {
            _services.ServerLogger.JobFailed(summary.Id, failure.Message);
        }
        else
        {
            _services.ServerLogger.JobState(summary.Id, summary.State.Name());
        }

        return MessageEntry.ClosingEntries(summary, Buffer.LastNumber);
    }

    // Go's client logs each job message with this prefix. In loopback, its harness has taken over the process's logger and sends
    // the line back, so passing it on would loop without end. See WaitForCompletion in
    // https://github.com/apache/beam/blob/master/sdks/go/pkg/beam/runners/universal/runnerlib/job.go
    [GeneratedRegex(@"^\(time=[0-9T:.Z-]{24}\)\(id=[0-9]+\)")]
    private static partial Regex EchoFromGoClient();

    // The user asked for the plan, so it shows at any log level.
    private void WritePlan()
    {
        var lines = _services.Planner.Print(_submission.Plan).TrimEnd().Split('\n');
        foreach (var chunk in lines.Chunk(PlanLinesPerMessage))
        {
            WriteAtAnyLevel(new LogLine { Severity = Severity.Notice, Text = string.Join('\n', chunk), Source = PlanSource });
        }
    }

    private void WriteAtAnyLevel(LogLine original)
    {
        var line = new LogLine(original)
        {
            Text = LongText.Shorten(_secrets.Hide(original.Text), MaxLineLength),
            TransformId = SubmittedTransformId(original.TransformId),
        };
        if (line.Time == 0)
        {
            line.Time = _services.Time.GetUtcNow().ToUnixTimeMilliseconds();
        }

        // Only the line that End makes may pass for the cause of the job's failure.
        if (line.Source == MessageEntry.FailureSource)
        {
            line.Source = LogSources.Server;
        }

        lock (_lock)
        {
            if (!_ended)
            {
                Buffer.Add(line);
            }
        }

        _services.ServerLogger.JobLine(_submission.Id, line);
    }

    /// <summary>Maps the id of a transform that the planner made to that of the user's transform from which it came.</summary>
    private string SubmittedTransformId(string transformId)
    {
        if (_submission.Plan.Origins.TryGetValue(transformId, out var origin))
        {
            return origin.TransformId;
        }

        return LongText.Shorten(transformId, MaxTransformIdLength);
    }
}
