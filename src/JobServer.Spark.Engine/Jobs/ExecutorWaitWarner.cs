using JobServer.Model.Logging;
using JobServer.Spark.Engine.Applications;
using Microsoft.Extensions.Logging;

namespace JobServer.Spark.Engine.Jobs;

/// <summary>
/// Tells a job's user when it is waiting for executors. Spark waits for ever on a cluster that has no room, and says so only in the
/// driver's log. Any thread may call it.
/// </summary>
internal sealed class ExecutorWaitWarner(SparkApplication application, ILogger jobLog)
{
    private static readonly TimeSpan FirstWarningDelay = TimeSpan.FromSeconds(15);
    private static readonly TimeSpan WarningInterval = TimeSpan.FromMinutes(1);

    private long _lastActivity;
    private long _warningsSinceActivity;

    public void NoteActivity()
    {
        Interlocked.Exchange(ref _lastActivity, application.Time.GetTimestamp());
        Interlocked.Exchange(ref _warningsSinceActivity, 0);
    }

    public void WarnIfDue(string stepName)
    {
        var waited = application.Time.GetElapsedTime(Interlocked.Read(ref _lastActivity));
        var due = FirstWarningDelay + (WarningInterval * Interlocked.Read(ref _warningsSinceActivity));
        if (waited < due)
        {
            return;
        }

        Interlocked.Increment(ref _warningsSinceActivity);
        var text = $"Waiting for executors: no task of '{stepName}' has been running for {waited.TotalSeconds:0} s. "
            + $"Check that {application.Shape.Master} has the free cores and memory that an executor needs, "
            + "and that executors can reach the driver.";
        if (application.UiAddress.Length > 0)
        {
            text += $" See {application.UiAddress}";
        }

        jobLog.Warn(text);
    }
}
