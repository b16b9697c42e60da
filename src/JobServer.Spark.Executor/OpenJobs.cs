using JobServer.Platform;
using JobServer.Protocol;
using JobServer.Protocol.Bridge;
using JobServer.Spark.Bridge;
using JobServer.Worker;

namespace JobServer.Spark.Executor;

/// <summary>The jobs that have had a task on this executor and have not ended.</summary>
internal sealed class OpenJobs
{
    private const int RememberedEnds = 1024;

    private readonly Lock gate = new();
    private readonly Dictionary<string, ExecutorJob> jobs = [];
    private readonly Queue<string> ended = new();
    private bool stopping;

    public OpenJobs(WorkerRuntime runtime, string scratchFolder)
    {
        Runtime = runtime;
        ArtifactFolder = Directory.CreateDirectory(Path.Combine(scratchFolder, "artifacts")).FullName;
        Artifacts = new ContentCache(1 << 30, name => Folders.TryDelete(Path.Combine(ArtifactFolder, name)));
        Link = new CoordinatorLink(Running, letter => _ = AnswerAsync(letter));
    }

    public WorkerRuntime Runtime { get; }

    public CoordinatorLink Link { get; }

    public ContentCache Artifacts { get; }

    public string ArtifactFolder { get; }

    /// <exception cref="OperationCanceledException">The task was killed, or has outlived its job.</exception>
    public TaskReport Run(Assignment assignment, TaskConnection task)
    {
        ExecutorJob? job;
        lock (gate)
        {
            if (!jobs.TryGetValue(assignment.Job, out job))
            {
                jobs[assignment.Job] = job = stopping || ended.Contains(assignment.Job) ? throw new OperationCanceledException() : new ExecutorJob(assignment.Job, this);
            }
        }

        try
        {
            return job.Run(assignment.Task, task);
        }
        finally
        {
            Link.ExpectNews();
        }
    }

    public Task EndAllAsync()
    {
        lock (gate)
        {
            stopping = true;
            return Task.WhenAll(jobs.Values.Select(job => job.EndAsync())).ContinueWith(_ => { }, TaskScheduler.Default);
        }
    }

    private Dictionary<string, int> Running()
    {
        lock (gate)
        {
            return jobs.ToDictionary(job => job.Key, job => job.Value.Running);
        }
    }

    private async Task AnswerAsync(CoordinatorMessage letter)
    {
        var outcome = new Outcome();
        ExecutorJob? job;
        lock (gate)
        {
            job = jobs.GetValueOrDefault(letter.Job);
        }

        try
        {
            await (job is null ? Task.CompletedTask : letter.End ? job.EndAsync() : job.CommitAsync(letter.Commit));
        }
        catch (Exception error)
        {
            outcome.Failure = SparkWorker.Describe(error);
        }

        if (letter.End)
        {
            Forget(letter.Job);
        }

        if (letter.Id != 0)
        {
            Link.Send(new WorkerMessage { Job = letter.Job, Id = letter.Id, Outcome = outcome });
        }
    }

    private void Forget(string job)
    {
        lock (gate)
        {
            jobs.Remove(job);
            ended.Enqueue(job);
            if (ended.Count > RememberedEnds)
            {
                ended.Dequeue();
            }
        }
    }
}
