using JobServer.Protocol;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;

namespace JobServer.Spark.Jobs;

/// <summary>Where a job's events go, and the engine's own messages with them.</summary>
internal sealed class JobVoice(Action<WorkerEvent> events, TimeProvider time)
{
    public void Pass(WorkerEvent news) => events(news);

    public void Info(string text) => Say(Severity.Info, text);

    public void Warn(string text) => Say(Severity.Warn, text);

    private void Say(Severity severity, string text) => events(new WorkerEvent
    {
        Log = new LogLine { Time = time.GetUtcNow().ToUnixTimeMilliseconds(), Severity = severity, Source = "spark", Text = text },
    });
}
