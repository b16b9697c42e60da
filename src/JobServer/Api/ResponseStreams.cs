using System.Globalization;
using System.Runtime.CompilerServices;
using Google.Protobuf.WellKnownTypes;
using Grpc.Core;
using JobServer.Configuration;
using JobServer.Jobs;
using JobServer.Protocol;
using JobServer.Protocol.Jobs;
using Importance = JobServer.Protocol.Jobs.JobMessage.Types.MessageImportance;

namespace JobServer.Api;

/// <summary>
/// The two streams of <see cref="JobApi"/>. Each replays a job's <see cref="MessageBuffer"/> from its start and follows it to its
/// end, so a client sees the same entries whenever it connects.
/// </summary>
internal static class ResponseStreams
{
    private const int PageSize = 256;

    public static async Task SendStatesAsync(Job job, IServerStreamWriter<JobStateEvent> stream, CancellationToken cancel)
    {
        await foreach (var entry in FollowAsync(job, statesOnly: true, cancel))
        {
            await stream.WriteAsync(ToStateEvent(entry), cancel);
        }
    }

    /// <summary>Sends the changes of state too, because Go's client opens only this stream.</summary>
    public static async Task SendMessagesAsync(Job job, IServerStreamWriter<JobMessagesResponse> stream, CancellationToken cancel)
    {
        var lastSent = 0L;
        await foreach (var entry in FollowAsync(job, statesOnly: false, cancel))
        {
            var droppedCount = entry.Number - lastSent - 1;
            if (droppedCount > 0)
            {
                await stream.WriteAsync(ToResponse(WarningOfDroppedMessages(entry, droppedCount)), cancel);
            }

            await stream.WriteAsync(ToResponse(entry), cancel);
            lastSent = entry.Number;
        }
    }

    private static async IAsyncEnumerable<MessageEntry> FollowAsync(
        Job job, bool statesOnly, [EnumeratorCancellation] CancellationToken cancel)
    {
        var messages = job.Messages();
        var position = 0L;
        while (true)
        {
            var page = messages.Read(position, PageSize, statesOnly);
            foreach (var entry in page.Entries)
            {
                yield return entry;
                position = entry.Number;
            }

            if (page.Closed)
            {
                break;
            }

            await page.Changed.WaitAsync(cancel);
        }

        // Go's client takes the end of the stream for success, so a job that is only suspended ends it with an error. See
        // https://github.com/apache/beam/blob/master/sdks/go/pkg/beam/runners/universal/runnerlib/job.go
        if (!job.State.IsFinal())
        {
            var message = $"The job server is stopping. Job {job.Id} resumes from its checkpoint when the server starts again.";
            throw ApiErrors.Create(StatusCode.Unavailable, message);
        }
    }

    private static MessageEntry WarningOfDroppedMessages(MessageEntry next, long droppedCount)
    {
        var text = $"{droppedCount} earlier messages were dropped ({Flags.MaxLogLines}).";
        return new MessageEntry(next.Number - 1, new LogLine { Time = next.Line.Time, Severity = Severity.Warn, Text = text });
    }

    private static JobMessagesResponse ToResponse(MessageEntry entry) =>
        entry.IsMessage ? new() { MessageResponse = ToMessage(entry) } : new() { StateResponse = ToStateEvent(entry) };

    private static JobStateEvent ToStateEvent(MessageEntry entry) =>
        new() { State = entry.NewState, Timestamp = TimeOf(entry).ToTimestamp() };

    private static JobMessage ToMessage(MessageEntry entry)
    {
        var isLoggedError = entry.Line.Severity >= Severity.Error && !entry.IsFailure;
        return new JobMessage
        {
            MessageId = entry.Number.ToString(CultureInfo.InvariantCulture),
            Time = TimeOf(entry).ToString("yyyy-MM-dd'T'HH:mm:ss.fff'Z'", CultureInfo.InvariantCulture),
            MessageText = isLoggedError ? $"ERROR: {entry.Line.Text}" : entry.Line.Text,
            Importance = ImportanceOf(entry),
        };
    }

    /// <summary>
    /// Clients show the first or the last error in the stream as the cause of a failure. So only the job's failure is an error here,
    /// and an error that user code merely logs is a warning.
    /// </summary>
    private static Importance ImportanceOf(MessageEntry entry)
    {
        if (entry.IsFailure)
        {
            return Importance.JobMessageError;
        }

        return entry.Line.Severity switch
        {
            >= Severity.Warn => Importance.JobMessageWarning,
            Severity.Trace => Importance.JobMessageDebug,
            Severity.Debug => Importance.JobMessageDetailed,
            _ => Importance.JobMessageBasic,
        };
    }

    /// <summary>An SDK harness may put any time on a line, so it is clamped to what a timestamp can hold.</summary>
    private static DateTimeOffset TimeOf(MessageEntry entry)
    {
        var millis = Math.Clamp(entry.Line.Time, 0, DateTimeOffset.MaxValue.ToUnixTimeMilliseconds());
        return DateTimeOffset.FromUnixTimeMilliseconds(millis);
    }
}
