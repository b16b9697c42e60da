using System.Collections.Concurrent;
using System.Runtime.CompilerServices;
using Grpc.Core;
using JobServer.Protocol.Jobs;
using JobServer.Protocol.Monitoring;
using Importance = JobServer.Protocol.Jobs.JobMessage.Types.MessageImportance;
using State = JobServer.Protocol.Jobs.JobState.Types.Enum;

namespace JobServer.Testing.Sdk;

/// <summary>A job as its client sees it. Like the Go SDK, it follows the message stream alone.</summary>
public sealed class SubmittedJob
{
    private readonly JobService.JobServiceClient _jobs;
    private readonly ConcurrentQueue<JobMessage> _messages = new();
    private readonly Task _following;

    public SubmittedJob(JobService.JobServiceClient jobs, string id)
    {
        _jobs = jobs;
        Id = id;
        _following = FollowAsync();
    }

    public string Id { get; }

    /// <summary>The last state in the message stream.</summary>
    public State State { get; private set; }

    public IReadOnlyList<JobMessage> Messages => [.. _messages];

    /// <summary>All messages so far, a line each.</summary>
    public string Log => string.Join('\n', _messages.Select(message => message.MessageText));

    /// <summary>The last error message, which is the one that SDKs show.</summary>
    public string Error => _messages.LastOrDefault(message => message.Importance == Importance.JobMessageError)?.MessageText ?? "";

    /// <summary>Waits for the job to end, and returns its final state. If that takes too long, it cancels the job and throws.</summary>
    public async Task<State> WaitAsync()
    {
        try
        {
            await _following.WaitAsync(Eventually.Deadline);
            return State;
        }
        catch (TimeoutException)
        {
            await CancelAsync();
            throw new TimeoutException($"Job {Id} did not end. Its messages:\n{Log}");
        }
    }

    /// <summary>Waits for the job to end, and throws with its messages unless it ends in this state.</summary>
    public async Task EndsAsync(State expected)
    {
        if (await WaitAsync() != expected)
        {
            throw new InvalidOperationException($"Job {Id} ended as {State}, not {expected}. Its messages:\n{Log}");
        }
    }

    /// <summary>Waits for the job to fail, and returns its error.</summary>
    public async Task<string> FailsAsync()
    {
        await EndsAsync(State.Failed);
        return Error;
    }

    /// <summary>Waits for a condition, and throws with the job's messages if the job ends first.</summary>
    public Task UntilAsync(Func<bool> condition, [CallerArgumentExpression(nameof(condition))] string what = "")
    {
        return Eventually.TrueAsync(Check, what);

        bool Check()
        {
            // This is read first, or a job that met the condition and ended between the two checks would count as a failure.
            var hasEnded = _following.IsCompleted;
            if (condition())
            {
                return true;
            }

            if (hasEnded)
            {
                throw new InvalidOperationException($"Job {Id} ended as {State} before {what}. Its messages:\n{Log}");
            }

            return false;
        }
    }

    public async Task CancelAsync() => await _jobs.CancelAsync(new() { JobId = Id });

    public async Task DrainAsync() => await _jobs.DrainAsync(new() { JobId = Id });

    public async Task<MetricResults> MetricsAsync() => (await _jobs.GetJobMetricsAsync(new() { JobId = Id })).Metrics;

    /// <summary>The total of a user counter over all transforms.</summary>
    public async Task<long> CounterAsync(string name, bool committed = true)
    {
        var metrics = await MetricsAsync();
        var infos = committed ? metrics.Committed : metrics.Attempted;
        return infos.Where(info => info.Labels.GetValueOrDefault("NAME") == name).Sum(info => Numbers(info)[0]);
    }

    /// <summary>The integers in the payload of a counter, a distribution (count, sum, min, max) or a gauge (time, value).</summary>
    public static long[] Numbers(MonitoringInfo info) => [.. Codecs.For<long>().DecodeAll(info.Payload).Cast<long>()];

    private async Task FollowAsync()
    {
        using var call = _jobs.GetMessageStream(new() { JobId = Id });
        await foreach (var response in call.ResponseStream.ReadAllAsync())
        {
            if (response.StateResponse is { } change)
            {
                State = change.State;
            }

            if (response.MessageResponse is { } message)
            {
                _messages.Enqueue(message);
            }
        }
    }
}
