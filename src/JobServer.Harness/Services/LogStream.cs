using JobServer.Harness.Transport;
using JobServer.Protocol.Fn;
using Severity = JobServer.Protocol.Fn.LogEntry.Types.Severity.Types.Enum;

namespace JobServer.Harness.Services;

/// <summary>Forwards a harness's log entries. It may have several such streams: its boot program opens one too.</summary>
internal static class LogStream
{
    private const int MaxCharacters = 64 << 10;

    public static async Task ServeAsync(GrpcCall call, SdkHarness harness)
    {
        await call.StartAsync();
        await call.ReadAsync(harness.Job.MaxMessageBytes, OnEntries, answers: false, harness.Closed);

        bool OnEntries(ReadOnlySpan<byte> message)
        {
            foreach (var entry in LogEntry.Types.List.Parser.ParseFrom(message).LogEntries)
            {
                Forward(entry, harness);
            }

            return true;
        }
    }

    private static void Forward(LogEntry entry, SdkHarness harness)
    {
        var severity = entry.Severity == Severity.Unspecified ? Severity.Info : entry.Severity;
        var text = harness.Redact(entry.Trace.Length > 0 ? $"{entry.Message}\n{entry.Trace}" : entry.Message);
        if (text.Length > MaxCharacters)
        {
            text = $"{text.AsSpan(0, MaxCharacters)} [and {text.Length - MaxCharacters:N0} more characters]";
        }

        // Boot programs say why they give up here, and not on their standard error. So do Go and Java as they crash.
        if (severity == Severity.Critical || (severity == Severity.Error && entry.InstructionId.Length == 0))
        {
            harness.Output.Add(text);
        }

        long? time = entry.Timestamp is { Seconds: > 0 } stamp ? (stamp.Seconds * 1000) + (stamp.Nanos / 1_000_000) : null;
        harness.Forward(severity, text, entry.TransformId, time);
    }
}
