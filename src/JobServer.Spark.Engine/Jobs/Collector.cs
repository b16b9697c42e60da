using System.Collections.Concurrent;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Protocol;
using JobServer.Protocol.Bridge;
using JobServer.Spark.Bridge;
using JobServer.Spark.Bridge.Connections;
using JobServer.Spark.Engine.Applications;
using Microsoft.Extensions.Logging;

namespace JobServer.Spark.Engine.Jobs;

/// <summary>Runs one job's Spark jobs. Each brings buckets to the coordinator, and on the way runs whatever they are missing.</summary>
internal sealed class Collector(SparkApplication application, JobLabels labels, string scratchFolder, ILogger log)
{
    private const int LocalAttempts = 4;
    private const int MaxWarnings = 100;
    private static readonly TimeSpan CancelPatience = TimeSpan.FromSeconds(10);
    private static readonly TimeSpan FirstNotice = TimeSpan.FromSeconds(15);
    private static readonly TimeSpan LaterNotices = TimeSpan.FromMinutes(1);

    private readonly ConcurrentDictionary<long, Call> running = [];
    private readonly FailedAttempts failures = new();
    private readonly ConcurrentDictionary<long, bool> abandoned = [];
    private long lastActivity;
    private long notices;
    private int warnings;

    /// <param name="step">The step that is being run for the first time, or 0.</param>
    /// <param name="reads">From <see cref="JobLabels.AddReads"/>.</param>
    public async Task CollectAsync(long step, string name, Fields reads, Action<ReadOnlySpan<byte>> consume, CancellationToken cancel)
    {
        for (var attempt = 1; ; attempt++)
        {
            try
            {
                await CollectOnceAsync(new Call(step, name), reads, consume, cancel);
                return;
            }
            catch (SparkException error)
            {
                // Asking again runs only the tasks whose output is missing.
                var failure = failures.Explain(name, error.Message);
                if (failure.Kind != Failure.Types.Kind.Lost || !application.Shape.NeverRetries || attempt == LocalAttempts)
                {
                    throw new FailureException(failure, error);
                }
            }
        }
    }

    /// <summary>Nothing waits for this step any more, so what its tasks still say is no news.</summary>
    public void Abandon(long step) => abandoned[step] = true;

    public void OnFailure(FailedAttempt attempt)
    {
        failures.Add(attempt);
        if (abandoned.ContainsKey(attempt.Step))
        {
            return;
        }

        // A step that no call is running is being computed again, for any of them.
        var calls = running.Values.Where(call => call.Step == attempt.Step).ToList();
        if (attempt.Failure.Kind == Failure.Types.Kind.Fatal)
        {
            (calls.Count > 0 ? calls : [.. running.Values]).ForEach(call => call.Fatal.TrySetResult(attempt.Failure));
        }
        else if ((attempt.Failure.Kind == Failure.Types.Kind.Lost || !application.Shape.NeverRetries) && Interlocked.Increment(ref warnings) <= MaxWarnings)
        {
            var where = calls.Count > 0 ? $"task {attempt.Index} of '{calls[0].Name}'" : "a task that was being computed again";
            log.Warn($"An attempt at {where} failed, and is retried if it has attempts left: {attempt.Failure.Message}");
        }
    }

    public void NoteActivity()
    {
        Interlocked.Exchange(ref lastActivity, application.Time.GetTimestamp());
        Interlocked.Exchange(ref notices, 0);
    }

    /// <summary>Says so if Spark has work of this job and runs none of it.</summary>
    public void CheckForWaiting()
    {
        var quiet = application.Time.GetElapsedTime(Interlocked.Read(ref lastActivity));
        if (running.Values.FirstOrDefault(call => call.Step != 0) is { } call && quiet >= FirstNotice + (LaterNotices * Interlocked.Read(ref notices)))
        {
            Interlocked.Increment(ref notices);
            log.Warn($"Waiting for executors: no task of '{call.Name}' has been running for {quiet.TotalSeconds:0} s. Check that {application.Shape.Master} "
                + "has the free cores and memory that an executor needs, and that executors can reach the driver."
                + (application.UiAddress.Length > 0 ? $" See {application.UiAddress}" : ""));
        }
    }

    private async Task CollectOnceAsync(Call call, Fields reads, Action<ReadOnlySpan<byte>> consume, CancellationToken cancel)
    {
        cancel.ThrowIfCancellationRequested();
        var number = application.Driver.NewCall();
        using var gathering = new Gathering(scratchFolder);
        if (running.IsEmpty)
        {
            NoteActivity();
        }

        (running[number], application.Gatherings[number]) = (call, gathering);
        var reply = application.Driver.CallAsync(DriverCommand.Collect, labels.For(number, call.Name).Rest(reads.Body.Span), number);
        try
        {
            await Task.WhenAny(reply, call.Fatal.Task).WaitAsync(cancel);
            if (call.Fatal.Task.IsCompleted && !reply.IsCompletedSuccessfully)
            {
                throw new FailureException(await call.Fatal.Task);
            }

            gathering.Deliver(await reply, consume, cancel);
        }
        finally
        {
            running.TryRemove(number, out _);
            application.Gatherings.TryRemove(number, out _);
            NoteActivity();
            if (!reply.IsCompleted)
            {
                // Once Spark has let go, it starts no more of these tasks, and their inputs can be released.
                application.Driver.Send(DriverCommand.Cancel, new Fields().Add(number));
                await ((Task)reply).WaitAsync(CancelPatience, CancellationToken.None).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
            }
        }
    }

    private sealed record Call(long Step, string Name)
    {
        public TaskCompletionSource<Failure> Fatal { get; } = new(TaskCreationOptions.RunContinuationsAsynchronously);
    }
}
