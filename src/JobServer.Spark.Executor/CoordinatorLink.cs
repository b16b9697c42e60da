using System.Collections.Concurrent;
using System.Diagnostics;
using Google.Protobuf;
using JobServer.Model.Logging;
using JobServer.Protocol;
using JobServer.Protocol.Bridge;
using JobServer.Spark.Bridge.Connections;

namespace JobServer.Spark.Executor;

/// <summary>
/// A worker's letters to and from the coordinator. A driver cannot call an executor, so the worker polls: quickly just after
/// something has happened, when a commit or the job's end is likely to follow, and ever more slowly from then on.
/// </summary>
/// <param name="running">The tasks that each open job has running.</param>
/// <param name="deliver">Takes commits and ends, and must not block.</param>
internal sealed class CoordinatorLink(Func<Dictionary<string, int>> running, Action<CoordinatorMessage> deliver)
{
    private const int MaxBatchBytes = 4 << 20;
    private const int MaxQueuedEventBytes = 16 << 20;
    private const int SlowestWithJobs = 500;
    private const int SlowestWithout = 5000;

    private readonly object gate = new();
    private readonly Queue<(WorkerMessage? Letter, TaskCompletionSource? Flushed)> outgoing = new();
    private readonly ConcurrentDictionary<long, TaskCompletionSource<ByteString>> questions = [];
    private readonly Dictionary<string, int> dropped = [];
    private long queuedBytes;
    private long lastQuestion;
    private long lastActivity = Stopwatch.GetTimestamp();
    private bool urgent;

    /// <summary>Events go with the next poll, unless other tasks could start on one. If they come faster than the coordinator takes them, some log lines are dropped.</summary>
    public void SendEvent(string job, WorkerEvent news)
    {
        lock (gate)
        {
            if (queuedBytes > MaxQueuedEventBytes && news.Log is not null)
            {
                dropped[job] = dropped.GetValueOrDefault(job) + 1;
                return;
            }

            if (news.Log is not null && dropped.Remove(job, out var count))
            {
                JobLogger.ForEvents(LogSources.SparkEngine, notice => SendEvent(job, notice), TimeProvider.System).Warn($"{count} log lines were dropped on {Environment.MachineName}: they came faster than Spark could carry them.");
            }

            Enqueue(new WorkerMessage { Job = job, Event = news }, null, now: queuedBytes > MaxBatchBytes || news.HandOff is not null);
        }
    }

    public void Send(WorkerMessage letter) => Enqueue(letter, null, now: true);

    /// <summary>Waits until the driver has all that was sent so far, and knows which jobs are open here.</summary>
    public void Flush(CancellationToken cancel)
    {
        var flushed = new TaskCompletionSource();
        Enqueue(null, flushed, now: true);
        flushed.Task.Wait(cancel);
    }

    /// <summary>Makes the polls quick again.</summary>
    public void ExpectNews()
    {
        lock (gate)
        {
            lastActivity = Stopwatch.GetTimestamp();
            Monitor.Pulse(gate);
        }
    }

    public PayloadReader AskForFile(string job, Fields request, CancellationToken cancel)
    {
        var (id, answer) = (Interlocked.Increment(ref lastQuestion), new TaskCompletionSource<ByteString>());
        questions[id] = answer;
        try
        {
            Send(new WorkerMessage { Job = job, Id = id, FileRequest = UnsafeByteOperations.UnsafeWrap(request.Body) });
            answer.Task.Wait(cancel);
            return new PayloadReader(answer.Task.Result.Memory);
        }
        finally
        {
            questions.TryRemove(id, out _);
        }
    }

    /// <summary>Exchanges letters until the connection ends.</summary>
    public void Run(FrameStream control)
    {
        try
        {
            for (var lastWord = 0L; ;)
            {
                var (message, flushes) = NextBatch(running().Count > 0 ? SlowestWithJobs : SlowestWithout);

                // An empty poll ends at the driver. Only now and then does one go on to the coordinator, as a sign of life.
                var jobs = running();
                if (message.Messages.Count + flushes.Count > 0 || Stopwatch.GetElapsedTime(lastWord).TotalSeconds >= 1)
                {
                    message.Running.Add(jobs);
                    lastWord = Stopwatch.GetTimestamp();
                }

                control.Write((byte)TaskFrame.Exchange, message.ToByteArray());
                for (var letters = control.Read().Body; !letters.AtEnd;)
                {
                    Receive(CoordinatorMessage.Parser.ParseFrom(letters.Bytes().Span));
                }

                flushes.ForEach(flushed => flushed.SetResult());
            }
        }
        catch (Exception error) when (FrameStream.IsClosure(error))
        {
            // The executor is ending, or has lost its driver.
        }
    }

    private void Enqueue(WorkerMessage? letter, TaskCompletionSource? flushed, bool now)
    {
        lock (gate)
        {
            outgoing.Enqueue((letter, flushed));
            queuedBytes += letter?.CalculateSize() ?? 0;
            if (now)
            {
                urgent = true;
                ExpectNews();
            }
        }
    }

    private (WorkerMessageBatch Message, List<TaskCompletionSource> Flushes) NextBatch(int slowest)
    {
        lock (gate)
        {
            if (!urgent)
            {
                Monitor.Wait(gate, (int)Math.Clamp(Stopwatch.GetElapsedTime(lastActivity).TotalMilliseconds / 4, questions.IsEmpty ? 8 : 1, slowest));
            }

            var (message, flushes, bytes) = (new WorkerMessageBatch(), new List<TaskCompletionSource>(), 0L);
            while (bytes < MaxBatchBytes && outgoing.TryDequeue(out var item))
            {
                bytes += item.Letter?.CalculateSize() ?? 0;
                message.Messages.AddRange(item.Letter is null ? [] : [item.Letter]);
                flushes.AddRange(item.Flushed is null ? [] : [item.Flushed]);
            }

            (queuedBytes, urgent) = (queuedBytes - bytes, outgoing.Count > 0);
            return (message, flushes);
        }
    }

    private void Receive(CoordinatorMessage letter)
    {
        ExpectNews();
        if (letter.HasFileAnswer)
        {
            questions.GetValueOrDefault(letter.Id)?.TrySetResult(letter.FileAnswer);
        }
        else
        {
            deliver(letter);
        }
    }
}
