using System.Collections.Concurrent;
using System.Diagnostics;
using Google.Protobuf;
using JobServer.Model.Logging;
using JobServer.Protocol;
using JobServer.Protocol.Bridge;
using JobServer.Spark.Bridge.Connections;
using JobServer.Spark.Bridge.Messages;

namespace JobServer.Spark.Executor;

/// <summary>Carries a worker's messages to and from the coordinator. One thread calls <see cref="Run"/>, and any may send.</summary>
/// <remarks>
/// A message goes by the control connection to Worker.java, by Spark's RPC to DriverMessageRouter.java, and from there to the
/// engine's WorkerDirectory. Spark gives a driver no way to call an executor, so the worker polls, and each poll carries what is
/// waiting in both directions. Polls are frequent just after some activity, when a commit or the job's end is likely to follow,
/// and become rarer from then on.
/// </remarks>
/// <param name="countRunningTasks">Gives the number of running tasks of each open job, by its key.</param>
/// <param name="deliver">Takes each commit and end, and must not block.</param>
internal sealed class CoordinatorLink(Func<Dictionary<string, int>> countRunningTasks, Action<CoordinatorMessage> deliver)
{
    private const int MaxBatchBytes = 4 << 20;
    private const int MaxQueuedBytesForLogs = 16 << 20;

    // The pause before a poll is a quarter of the time since the last activity, within these bounds.
    private const int IdleTimePerPause = 4;
    private const int MinPauseMillis = 8;
    private const int MinPauseMillisAwaitingFile = 1;
    private const int MaxPauseMillisWithJobs = 500;
    private const int MaxPauseMillisWithoutJobs = 5000;

    private static readonly TimeSpan HeartbeatInterval = TimeSpan.FromSeconds(1);

    private readonly ConcurrentDictionary<long, TaskCompletionSource<ByteString>> _fileAnswers = [];
    private long _lastFileRequestId;

    // This guards the fields below it. It is not a Lock, because the polling thread waits on it with Monitor.Wait.
    private readonly object _monitor = new();
    private readonly Queue<Outgoing> _outgoing = new();
    private readonly Dictionary<string, int> _droppedLinesByJob = [];
    private long _queuedBytes;
    private long _lastActivity = Stopwatch.GetTimestamp();
    private bool _pollAtOnce;

    /// <summary>Sends an event with the next poll. If events come faster than they can be carried, log lines are dropped.</summary>
    public void SendEvent(string jobKey, WorkerEvent workerEvent)
    {
        lock (_monitor)
        {
            if (workerEvent.Log is not null)
            {
                if (_queuedBytes > MaxQueuedBytesForLogs)
                {
                    _droppedLinesByJob[jobKey] = _droppedLinesByJob.GetValueOrDefault(jobKey) + 1;
                    return;
                }

                ReportDroppedLines(jobKey);
            }

            // A hand-off lets other tasks start, so it does not wait.
            var isUrgent = workerEvent.HandOff is not null || _queuedBytes > MaxBatchBytes;
            Enqueue(new Outgoing(new WorkerMessage { Job = jobKey, Event = workerEvent }, Flushed: null), isUrgent);
        }
    }

    /// <summary>Sends a message without delay.</summary>
    public void Send(WorkerMessage message) => Enqueue(new Outgoing(message, Flushed: null), isUrgent: true);

    /// <summary>Blocks until the driver has all that was sent so far, with a heartbeat that lists the jobs open here.</summary>
    public void Flush(CancellationToken cancel)
    {
        var flushed = new TaskCompletionSource();
        Enqueue(new Outgoing(Message: null, flushed), isUrgent: true);
        flushed.Task.Wait(cancel);
    }

    /// <summary>Makes the polls frequent again.</summary>
    public void NoteActivity()
    {
        lock (_monitor)
        {
            _lastActivity = Stopwatch.GetTimestamp();
            Monitor.Pulse(_monitor);
        }
    }

    /// <summary>Sends a request for a store on the coordinator's machine, and blocks until its answer comes.</summary>
    public PayloadReader RequestFile(string jobKey, FileRequest request, CancellationToken cancel)
    {
        var id = Interlocked.Increment(ref _lastFileRequestId);
        var answer = new TaskCompletionSource<ByteString>();
        _fileAnswers[id] = answer;
        try
        {
            var requestBytes = UnsafeByteOperations.UnsafeWrap(PayloadWriter.Encode(request));
            Send(new WorkerMessage { Job = jobKey, Id = id, FileRequest = requestBytes });
            answer.Task.Wait(cancel);
            return new PayloadReader(answer.Task.Result.Memory);
        }
        finally
        {
            _fileAnswers.TryRemove(id, out _);
        }
    }

    /// <summary>Polls until the connection ends, and then throws what ended it.</summary>
    public void Run(FrameConnection control)
    {
        var lastHeartbeat = 0L;
        while (true)
        {
            var hasJobs = countRunningTasks().Count > 0;
            var (batch, flushes) = WaitForBatch(hasJobs ? MaxPauseMillisWithJobs : MaxPauseMillisWithoutJobs);

            // The driver does not pass on an empty batch, so most polls never reach the coordinator.
            var hasContent = batch.Messages.Count > 0 || flushes.Count > 0;
            if (hasContent || Stopwatch.GetElapsedTime(lastHeartbeat) >= HeartbeatInterval)
            {
                batch.Running.Add(countRunningTasks());
                lastHeartbeat = Stopwatch.GetTimestamp();
            }

            control.Write((byte)WorkerFrameKind.Poll, batch.ToByteArray());
            var answer = PayloadReader.Decode<PollAnswer>(control.Read().Body);
            foreach (var message in answer.Messages)
            {
                OnMessage(CoordinatorMessage.Parser.ParseFrom(message.Span));
            }

            foreach (var flushed in flushes)
            {
                flushed.SetResult();
            }
        }
    }

    private void ReportDroppedLines(string jobKey)
    {
        if (_droppedLinesByJob.Remove(jobKey, out var count))
        {
            var jobLog = JobLogger.ForEvents(LogSources.SparkEngine, notice => SendEvent(jobKey, notice), TimeProvider.System);
            jobLog.Warn($"{count} log lines were dropped on {Environment.MachineName}: they came faster than Spark could carry them.");
        }
    }

    private void Enqueue(Outgoing item, bool isUrgent)
    {
        lock (_monitor)
        {
            _outgoing.Enqueue(item);
            _queuedBytes += item.Message?.CalculateSize() ?? 0;
            if (isUrgent)
            {
                _pollAtOnce = true;
                NoteActivity();
            }
        }
    }

    private (WorkerMessageBatch Batch, List<TaskCompletionSource> Flushes) WaitForBatch(int maxPauseMillis)
    {
        lock (_monitor)
        {
            if (!_pollAtOnce)
            {
                var idleMillis = Stopwatch.GetElapsedTime(_lastActivity).TotalMilliseconds;
                var minPauseMillis = _fileAnswers.IsEmpty ? MinPauseMillis : MinPauseMillisAwaitingFile;
                Monitor.Wait(_monitor, (int)Math.Clamp(idleMillis / IdleTimePerPause, minPauseMillis, maxPauseMillis));
            }

            var batch = new WorkerMessageBatch();
            var flushes = new List<TaskCompletionSource>();
            var batchBytes = 0L;
            while (batchBytes < MaxBatchBytes && _outgoing.TryDequeue(out var item))
            {
                if (item.Message is not null)
                {
                    batch.Messages.Add(item.Message);
                    batchBytes += item.Message.CalculateSize();
                }

                if (item.Flushed is not null)
                {
                    flushes.Add(item.Flushed);
                }
            }

            _queuedBytes -= batchBytes;
            _pollAtOnce = _outgoing.Count > 0;
            return (batch, flushes);
        }
    }

    private void OnMessage(CoordinatorMessage message)
    {
        NoteActivity();
        if (!message.HasFileAnswer)
        {
            deliver(message);
        }
        else if (_fileAnswers.TryGetValue(message.Id, out var answer))
        {
            answer.TrySetResult(message.FileAnswer);
        }
    }

    /// <summary>Either a message, or a caller of <see cref="Flush"/> that waits for the messages before it.</summary>
    private readonly record struct Outgoing(WorkerMessage? Message, TaskCompletionSource? Flushed);
}
