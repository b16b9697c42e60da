using Google.Protobuf;
using JobServer.Model.Logging;
using JobServer.Platform;
using JobServer.Protocol;
using JobServer.Protocol.Bridge;
using JobServer.Spark.Bridge;
using JobServer.Spark.Bridge.Connections;
using JobServer.Spark.Bridge.Messages;
using JobServer.Worker;
using Microsoft.Extensions.Logging;

namespace JobServer.Spark.Executor;

/// <summary>
/// The hidden command <c>beam-job-server worker</c>, which each Spark executor starts once (Worker.java). The executor opens one
/// control connection to it, for the <see cref="CoordinatorLink"/>, and one more for each attempt at a task. Each connection is
/// served by its own thread.
/// </summary>
public sealed class SparkWorker : IAsyncDisposable
{
    private const int UsageExitStatus = 2;
    private const int MaxSummaryLength = 4000;

    // Unless a setting gives the worker's memory limit, it takes at most a quarter of the host's memory.
    private const int HostMemoryDivisor = 4;

    // The executor kills a worker that takes 30 seconds to stop, and this leaves time to remove the scratch folders.
    private static readonly TimeSpan StopTimeout = TimeSpan.FromSeconds(20);

    private readonly ParentJvm _parent;
    private readonly WorkerSettings _settings;
    private readonly ILogger _log;
    private readonly int _cores;
    private readonly WorkerRuntime _runtime;
    private readonly JobSessionRegistry _sessions;

    private SparkWorker(ParentJvm parent, ILogger log)
    {
        _parent = parent;
        _log = log;
        _settings = PayloadReader.Decode<WorkerSettings>(parent.CommandSettings);

        var setup = WorkerSetup.Parser.ParseFrom(_settings.WorkerSetup.Span);
        _cores = CountCores(_settings, setup);
        var slots = Math.Max(1, _cores / Math.Max(1, setup.CoresPerTask));
        var memoryLimit = ChooseMemoryLimit(setup, slots);
        var options = new WorkerOptions(memoryLimit, slots, [.. _settings.ScratchFolders], setup.FnApi ?? new FnApiSettings());
        _runtime = new WorkerRuntime(options, TimeProvider.System);
        _sessions = new JobSessionRegistry(_runtime, _settings.ScratchFolders[0], log);
        log.Info($"Worker {_settings.WorkerId} has started. Slots: {slots}. Memory limit: {memoryLimit >> 20} MiB.");
    }

    /// <summary>Serves the executor until standard input closes.</summary>
    /// <returns>The exit status.</returns>
    public static async Task<int> RunAsync()
    {
        var log = new StandardErrorLogger(Console.Error, TimeProvider.System);
        SparkWorker worker;
        try
        {
            worker = new SparkWorker(new ParentJvm(log), log);
        }
        catch (IOException e)
        {
            await Console.Error.WriteLineAsync($"Only a Spark executor starts this command: {e.Message}");
            return UsageExitStatus;
        }

        await worker.ServeUntilStoppedAsync();
        return 0;
    }

    public async ValueTask DisposeAsync()
    {
        await _sessions.EndAllAsync();
        await _runtime.DisposeAsync();
    }

    private static int CountCores(WorkerSettings settings, WorkerSetup setup)
    {
        if (settings.ExecutorCores > 0)
        {
            return settings.ExecutorCores;
        }

        return setup.Cores > 0 ? setup.Cores : Environment.ProcessorCount;
    }

    private static long ChooseMemoryLimit(WorkerSetup setup, int slots)
    {
        if (setup.MemoryLimit > 0)
        {
            return setup.MemoryLimit;
        }

        var hostMemory = GC.GetGCMemoryInfo().TotalAvailableMemoryBytes;
        return Math.Min(slots * WorkerMemory.DefaultBytesPerSlot, hostMemory / HostMemoryDivisor);
    }

    private async Task ServeUntilStoppedAsync()
    {
        using (_parent)
        {
            _parent.Listen(ServeConnection);
            await _parent.StopRequested;
            try
            {
                await DisposeAsync().AsTask().WaitAsync(StopTimeout);
            }
            catch (Exception e)
            {
                _log.Warn($"The worker exits without having stopped cleanly: {e.Message}");
            }

            foreach (var folder in _settings.ScratchFolders)
            {
                Folders.TryDelete(folder);
            }
        }
    }

    private void ServeConnection(FrameConnection stream)
    {
        try
        {
            var first = stream.Read();
            if ((WorkerFrameKind)first.Kind == WorkerFrameKind.Control)
            {
                ServeControl(stream);
            }
            else
            {
                using var task = new TaskConnection(stream);
                ServeTask(Assignment.Parser.ParseFrom(first.Body.Span), task);
            }
        }
        catch (Exception e) when (e is OperationCanceledException || FrameConnection.IsClosure(e))
        {
            // Spark has killed the task, and logs that itself.
        }
        finally
        {
            stream.Dispose();
        }
    }

    private void ServeControl(FrameConnection stream)
    {
        try
        {
            _sessions.Coordinator.Run(stream);
        }
        catch (Exception e) when (FrameConnection.IsClosure(e))
        {
            _log.Info($"The worker stops, because its executor is ending or has lost its driver: {e.Message}");
        }

        _parent.RequestStop();
    }

    private void ServeTask(Assignment assignment, TaskConnection task)
    {
        try
        {
            var report = _sessions.RunTask(assignment, task);

            // The report is shuffled like any other output, so it always belongs to the attempt whose output Spark keeps.
            var placed = new PlacedReport { Report = report, Worker = _settings.WorkerId, Location = _settings.Location, Cores = _cores };
            task.WriteOutput(assignment.ReportBucket, placed.ToByteArray());
            task.Succeed();
        }
        catch (Exception e) when (!task.Killed.IsCancellationRequested)
        {
            ReportFailure(assignment, task, WorkerFailures.FromTask(e));
        }
        catch (Exception e) when (e is not OperationCanceledException)
        {
            // Spark no longer waits for this attempt, and the worker's other tasks must go on.
            _log.Warn($"Task {assignment.Task.Index} of step {assignment.Task.Step} failed after Spark had killed it: {e}");
        }
    }

    /// <summary>Sends a failure by both of its routes, in the order that the engine's FailedAttempts explains.</summary>
    private void ReportFailure(Assignment assignment, TaskConnection task, Failure failure)
    {
        var attempt = new FailedAttempt
        {
            Mark = Guid.NewGuid().ToString("N"),
            Step = assignment.Task.Step,
            Index = assignment.Task.Index,
            Failure = failure,
        };
        _sessions.Coordinator.Send(new WorkerMessage { Job = assignment.Job, Failed = attempt });
        _sessions.Coordinator.Flush(task.Killed);

        var summary = failure.Message.Length > MaxSummaryLength ? failure.Message[..MaxSummaryLength] + "…" : failure.Message;
        task.Fail(new TaskFailure(attempt.Mark, summary));
    }
}
