using System.Collections.Concurrent;
using Google.Protobuf;
using JobServer.Protocol.Bridge;
using JobServer.Spark.Bridge.Connections;

namespace JobServer.Spark.Engine.Applications;

/// <summary>Takes what workers say about one job. Calls come in order, on the thread that reads the driver.</summary>
internal interface IWorkerListener
{
    void TasksAreRunning();

    void Read(string worker, WorkerMessage letter);
}

/// <summary>The workers of an application, known only by their letters. An executor that is killed just falls silent.</summary>
internal sealed class WorkerDirectory(DriverConnection driver, TimeProvider time)
{
    private static readonly TimeSpan ForgetAfter = TimeSpan.FromMinutes(5);

    private readonly ConcurrentDictionary<string, Sighting> workers = [];
    private readonly ConcurrentDictionary<long, (string Worker, TaskCompletionSource<Outcome?> Answer)> questions = [];
    private long lastQuestion;

    /// <summary>By the job's key.</summary>
    public ConcurrentDictionary<string, IWorkerListener> Jobs { get; } = [];

    /// <summary>The workers that have this job open.</summary>
    public List<string> Of(string job) => [.. workers.Where(worker => worker.Value.Jobs.Contains(job)).Select(worker => worker.Key)];

    public void Tell(string worker, CoordinatorMessage letter) => driver.Send(DriverCommand.Post, new Fields().Add(worker).Rest(letter.ToByteArray()));

    /// <returns>Null if the worker has gone, or is silent for <paramref name="silence"/>.</returns>
    public async Task<Outcome?> AskAsync(string worker, CoordinatorMessage letter, TimeSpan silence, CancellationToken cancel)
    {
        var answer = new TaskCompletionSource<Outcome?>(TaskCreationOptions.RunContinuationsAsynchronously);
        letter.Id = Interlocked.Increment(ref lastQuestion);
        questions[letter.Id] = (worker, answer);
        try
        {
            Tell(worker, letter);
            while (!answer.Task.IsCompleted && driver.IsOpen && workers.TryGetValue(worker, out var seen) && time.GetElapsedTime(seen.Time) < silence)
            {
                await ((Task)answer.Task).WaitAsync(TimeSpan.FromMilliseconds(500), time, cancel).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
                cancel.ThrowIfCancellationRequested();
            }

            return answer.Task.IsCompleted ? await answer.Task : null;
        }
        finally
        {
            questions.TryRemove(letter.Id, out _);
        }
    }

    public void Heard(string worker, WorkerMessageBatch message)
    {
        workers[worker] = new Sighting(time.GetTimestamp(), message.Running.Keys);
        foreach (var (job, running) in message.Running)
        {
            if (!Jobs.TryGetValue(job, out var listener))
            {
                // A task outlived its job, or the worker missed the end.
                Tell(worker, new CoordinatorMessage { Job = job, End = true });
            }
            else if (running > 0)
            {
                listener.TasksAreRunning();
            }
        }

        foreach (var letter in message.Messages)
        {
            if (letter.Outcome is null)
            {
                Jobs.GetValueOrDefault(letter.Job)?.Read(worker, letter);
            }
            else if (questions.TryGetValue(letter.Id, out var question))
            {
                question.Answer.TrySetResult(letter.Outcome);
            }
        }
    }

    public void Forget(string worker)
    {
        workers.TryRemove(worker, out _);
        driver.Send(DriverCommand.Forget, new Fields().Add(worker));
        foreach (var question in questions.Values.Where(question => question.Worker == worker))
        {
            question.Answer.TrySetResult(null);
        }
    }

    public void ForgetSilent() =>
        workers.Where(worker => time.GetElapsedTime(worker.Value.Time) > ForgetAfter).Select(worker => worker.Key).ToList().ForEach(Forget);

    private sealed record Sighting(long Time, ICollection<string> Jobs);
}
