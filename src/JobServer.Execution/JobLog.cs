using JobServer.Protocol;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;

namespace JobServer.Execution;

/// <summary>What the coordinator tells the job's owner.</summary>
internal sealed class JobLog(Action<LogLine> log, TimeProvider time)
{
    public static LogLine Line(TimeProvider time, Severity severity, string text) =>
        new() { Time = time.GetUtcNow().ToUnixTimeMilliseconds(), Severity = severity, Source = "runner", Text = text };

    public void Info(string text) => log(Line(time, Severity.Info, text));

    public void Warn(string text) => log(Line(time, Severity.Warn, text));
}
