using Grpc.Core;
using JobServer.Protocol.Fn;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;

namespace JobServer.Harness.Services;

/// <summary>
/// Beam's BeamFnLogging service, which adds a harness's log entries to its job's messages. A harness may have several such streams, since
/// its boot program opens one too.
/// </summary>
internal sealed class LoggingApi : BeamFnLogging.BeamFnLoggingBase
{
    private const int MaxCharacters = 64 << 10;

    public override Task Logging(
        IAsyncStreamReader<LogEntry.Types.List> requestStream, IServerStreamWriter<LogControl> responseStream, ServerCallContext context)
    {
        return HarnessStreams.ServeAsync(context, "logging", isEssential: false, async harness =>
        {
            await context.WriteResponseHeadersAsync(Metadata.Empty);
            while (await requestStream.MoveNextUnlessStoppedAsync(harness.Closed))
            {
                foreach (var entry in requestStream.Current.LogEntries)
                {
                    Forward(entry, harness);
                }
            }
        });
    }

    private static void Forward(LogEntry entry, SdkHarness harness)
    {
        var severity = entry.Severity == Severity.Unspecified ? Severity.Info : entry.Severity;

        // Secrets are removed first, so that the cut cannot leave part of one.
        var text = harness.Redact(entry.Trace.Length > 0 ? $"{entry.Message}\n{entry.Trace}" : entry.Message);
        if (text.Length > MaxCharacters)
        {
            text = $"{text.AsSpan(0, MaxCharacters)} [and {text.Length - MaxCharacters:N0} more characters]";
        }

        // Boot programs log why they give up, and do not print it. So do Go and Java as they crash.
        var isErrorOutsideBundle = severity == Severity.Error && entry.InstructionId.Length == 0;
        if (severity == Severity.Critical || isErrorOutsideBundle)
        {
            harness.Output.Add(text);
        }

        harness.ForwardLog(severity, text, entry.TransformId, TimeMillisOf(entry));
    }

    /// <returns>Null if the entry has no time.</returns>
    private static long? TimeMillisOf(LogEntry entry)
    {
        const int NanosPerMilli = 1_000_000;
        if (entry.Timestamp is not { Seconds: > 0 } time)
        {
            return null;
        }

        return (time.Seconds * TimeSpan.MillisecondsPerSecond) + (time.Nanos / NanosPerMilli);
    }
}
