using Google.Protobuf;
using JobServer.Model;
using JobServer.Platform;
using JobServer.Protocol;
using JobServer.Protocol.Bridge;
using JobServer.Spark.Bridge;
using JobServer.Spark.Bridge.Connections;
using JobServer.Worker;

namespace JobServer.Spark.Executor;

/// <summary>The hidden <c>beam-job-server worker</c> command, which an executor starts with no other argument.</summary>
public sealed class SparkWorker : IAsyncDisposable
{
    private const int SummaryLength = 4000;
    private static readonly TimeSpan StopPatience = TimeSpan.FromSeconds(20);

    private readonly ParentJvm parent;
    private readonly string id;
    private readonly string location;
    private readonly string[] folders;
    private readonly WorkerRuntime runtime;
    private readonly OpenJobs jobs;

    private SparkWorker(ParentJvm parent)
    {
        var settings = parent.Settings;
        (this.parent, id, location) = (parent, settings.Text(), settings.Text());
        var executorCores = settings.Int();
        folders = [.. Enumerable.Range(0, settings.Int()).Select(_ => settings.Text())];
        var setup = WorkerSetup.Parser.ParseFrom(settings.Bytes().Span);

        var cores = executorCores > 0 ? executorCores : setup.Cores > 0 ? setup.Cores : Environment.ProcessorCount;
        var slots = Math.Max(1, cores / Math.Max(1, setup.CoresPerTask));
        var memory = setup.MemoryLimit > 0 ? setup.MemoryLimit : Math.Min(slots * WorkerMemory.DefaultBytesPerSlot, GC.GetGCMemoryInfo().TotalAvailableMemoryBytes / 4);
        runtime = new WorkerRuntime(new WorkerOptions(memory, slots, folders, setup.FnApi ?? new()), TimeProvider.System);
        jobs = new OpenJobs(runtime, folders[0]);
    }

    /// <summary>Serves the executor until standard input closes.</summary>
    /// <returns>The exit status.</returns>
    public static async Task<int> RunAsync()
    {
        SparkWorker worker;
        try
        {
            worker = new SparkWorker(new ParentJvm());
        }
        catch (IOException error)
        {
            await Console.Error.WriteLineAsync($"Only a Spark executor starts this command: {error.Message}");
            return 2;
        }

        using (worker.parent)
        {
            worker.parent.Listen(worker.Serve);
            await worker.parent.Dismissed;
            await Task.WhenAny(worker.DisposeAsync().AsTask(), Task.Delay(StopPatience));
            Array.ForEach(worker.folders, Folders.TryDelete);
        }

        return 0;
    }

    public async ValueTask DisposeAsync()
    {
        await jobs.EndAllAsync();
        await runtime.DisposeAsync();
    }

    /// <summary>Words an exception for the coordinator.</summary>
    internal static Failure Describe(Exception error) => (error as FailureException)?.Failure ?? new Failure
    {
        Kind = Failure.Types.Kind.Runner,
        Message = $"The Beam worker on {Environment.MachineName} failed: {(error is IOException or UnauthorizedAccessException ? error.Message : error.ToString())}",
    };

    private void Serve(FrameStream stream)
    {
        try
        {
            var (type, body) = stream.Read();
            if ((TaskFrame)type == TaskFrame.Control)
            {
                jobs.Link.Run(stream);
                parent.Dismiss();
            }
            else
            {
                using var task = new TaskConnection(stream);
                Run(Assignment.Parser.ParseFrom(body.Rest().Span), task);
            }
        }
        catch (Exception error) when (error is OperationCanceledException || FrameStream.IsClosure(error))
        {
            // Spark has killed the task, or its job has ended.
        }
        finally
        {
            stream.Dispose();
        }
    }

    private void Run(Assignment assignment, TaskConnection task)
    {
        try
        {
            var report = new PlacedReport { Report = jobs.Run(assignment, task), Worker = id, Location = location };
            task.WriteOutput(assignment.ReportBucket, report.ToByteArray());
            task.Finish(TaskFrame.Done, new Fields());
        }
        catch (Exception error) when (!task.Killed.IsCancellationRequested)
        {
            var failure = error is OperationCanceledException
                ? new Failure { Kind = Failure.Types.Kind.Lost, Message = $"The Beam worker on {Environment.MachineName} stopped the task, as its job or its executor is ending." }
                : Describe(error);
            var failed = new FailedAttempt { Mark = Guid.NewGuid().ToString("N"), Step = assignment.Task.Step, Index = assignment.Task.Index, Failure = failure };
            jobs.Link.Send(new WorkerMessage { Job = assignment.Job, Failed = failed });
            jobs.Link.Flush(task.Killed);
            var summary = failure.Message.Length > SummaryLength ? failure.Message[..SummaryLength] + "…" : failure.Message;
            task.Finish(TaskFrame.Failed, new Fields().Add(failed.Mark).Add(summary));
        }
        catch (Exception error) when (error is not OperationCanceledException)
        {
            // Nobody is left to tell, and the other tasks must go on.
        }
    }
}
