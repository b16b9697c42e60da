using System.Collections.Concurrent;
using JobServer.Harness;
using JobServer.Model;
using JobServer.Platform;
using JobServer.Protocol;
using JobServer.Protocol.Bridge;
using JobServer.Spark.Bridge;
using JobServer.Spark.Bridge.Connections;
using JobServer.Spark.Bridge.Stores;
using JobServer.Storage;
using JobServer.Worker;

namespace JobServer.Spark.Executor;

/// <summary>One job on one executor. Its first task there fetches its spec and artifacts.</summary>
[System.Diagnostics.CodeAnalysis.SuppressMessage("Design", "CA1001", Justification = "Neither field holds a handle or a timer, and late tasks still use them.")]
internal sealed class ExecutorJob(string key, OpenJobs shared) : IArtifactSource
{
    private static readonly TimeSpan TaskPatience = TimeSpan.FromSeconds(10);

    private readonly Lock gate = new();
    private readonly SemaphoreSlim opening = new(1);
    private readonly CancellationTokenSource ending = new();
    private readonly TaskCompletionSource drained = new(TaskCreationOptions.RunContinuationsAsynchronously);
    private readonly ConcurrentDictionary<string, string> artifacts = [];
    private volatile Opened? opened;
    private Task commits = Task.CompletedTask;
    private Task? ended;

    public int Running { get; private set; }

    public string? Find(string sha256) => artifacts.GetValueOrDefault(sha256);

    public TaskReport Run(TaskSpec spec, TaskConnection task)
    {
        lock (gate)
        {
            Running += ended is null ? 1 : throw new OperationCanceledException();
        }

        try
        {
            using var either = CancellationTokenSource.CreateLinkedTokenSource(task.Killed, ending.Token);
            var cancel = either.Token;
            var (parcel, worker) = opened ?? Open(task, cancel);
            IFileStore store = parcel.StoreKind switch
            {
                StoreKind.Local => new LocalFileStore(parcel.Store, parcel.Durable),
                StoreKind.Hadoop => new RemoteFileStore(parcel.Store, request => task.Ask(TaskFrame.File, request, cancel)),
                _ => new RemoteFileStore(parcel.Store, request => shared.Link.AskForFile(key, request, cancel)),
            };
            return worker.Run(spec, new Host(key, task, store, spec.Reads.Count > 0, cancel), cancel);
        }
        finally
        {
            lock (gate)
            {
                if (--Running == 0 && ended is not null)
                {
                    drained.TrySetResult();
                }
            }
        }
    }

    /// <summary>Commits are carried out in the order that they came.</summary>
    public Task CommitAsync(Commit commit)
    {
        lock (gate)
        {
            return commits = commits.ContinueWith(_ => ending.IsCancellationRequested || opened is null ? Task.CompletedTask : opened.Worker.CommitAsync(commit, ending.Token), TaskScheduler.Default).Unwrap();
        }
    }

    public Task EndAsync()
    {
        lock (gate)
        {
            if (Running == 0)
            {
                drained.TrySetResult();
            }

            return ended ??= Task.Run(CloseAsync);
        }
    }

    private async Task CloseAsync()
    {
        await ending.CancelAsync();
        await Task.WhenAll(drained.Task, commits).WaitAsync(TaskPatience).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);

        // From here on no task can be opening the job.
        await opening.WaitAsync();
        try
        {
            await (opened?.Worker.DisposeAsync() ?? ValueTask.CompletedTask);
        }
        finally
        {
            artifacts.Keys.ToList().ForEach(shared.Artifacts.Release);
        }
    }

    private Opened Open(TaskConnection task, CancellationToken cancel)
    {
        opening.Wait(cancel);
        try
        {
            if (opened is not null)
            {
                return opened;
            }

            // The coordinator must know of this worker before it has a harness, or the job's end would pass it by.
            shared.Link.Flush(cancel);
            using var bytes = new MemoryStream();
            task.FetchBroadcast(key, bytes, cancel);
            var parcel = JobBroadcast.Parser.ParseFrom(bytes.GetBuffer(), 0, (int)bytes.Length);
            foreach (var (sha256, broadcast) in parcel.Artifacts.Where(artifact => !artifacts.ContainsKey(artifact.Key)))
            {
                var name = shared.Artifacts.HoldAsync(sha256, copy => Task.FromResult(Fetch(task, broadcast, copy, cancel)), cancel).GetAwaiter().GetResult();
                artifacts[sha256] = Path.Combine(shared.ArtifactFolder, name);
            }

            return opened = new Opened(parcel, shared.Runtime.OpenJob(parcel.Spec, this, news => shared.Link.SendEvent(key, news)));
        }
        finally
        {
            opening.Release();
        }
    }

    private long Fetch(TaskConnection task, string broadcast, string name, CancellationToken cancel)
    {
        using var file = File.Create(Path.Combine(shared.ArtifactFolder, name));
        task.FetchBroadcast(broadcast, file, cancel);
        return file.Length;
    }

    private sealed record Opened(JobBroadcast Parcel, TaskRunner Worker);

    private sealed class Host(string job, TaskConnection task, IFileStore store, bool hasInput, CancellationToken cancel) : ITaskHost
    {
        public IFileStore Store => store;

        public bool ReadInput(ByteBuffer block) => hasInput && task.ReadInput(block, cancel);

        public void WriteOutput(int bucket, ReadOnlySpan<byte> block) => task.WriteOutput(bucket, block);

        public void FetchBroadcast(string name, string localPath)
        {
            try
            {
                using var file = File.Create(localPath);
                task.FetchBroadcast(JobLabels.Broadcast(job, name), file, cancel);
            }
            catch
            {
                Folders.TryDelete(localPath);
                throw;
            }
        }

        // Spark owns the executor's slots.
        public IDisposable? TryBorrowSlot() => null;
    }
}
