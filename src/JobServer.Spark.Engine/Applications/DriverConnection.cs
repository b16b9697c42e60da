using System.Collections.Concurrent;
using JobServer.Model;
using JobServer.Spark.Bridge.Connections;

namespace JobServer.Spark.Engine.Applications;

/// <summary>The driver answered a command with an exception, whose text this has.</summary>
internal sealed class SparkException(string message) : Exception(message);

/// <summary>Sends commands to a driver, many at a time, and pairs them with their replies. Sending never blocks.</summary>
internal sealed class DriverConnection : IDisposable
{
    private readonly FrameStream stream;
    private readonly Func<Task<string>> explainLoss;
    private readonly BlockingCollection<(DriverCommand DriverCommand, long Call, Fields? Fields)> outgoing = [];
    private readonly ConcurrentDictionary<long, TaskCompletionSource<PayloadReader>> calls = [];
    private readonly TaskCompletionSource<string> lost = new(TaskCreationOptions.RunContinuationsAsynchronously);
    private long lastCall;
    private volatile int parallelism;
    private volatile string? reason;
    private volatile bool closing;

    /// <param name="explainLoss">Says what more is known once the connection has broken.</param>
    public DriverConnection(FrameStream stream, Func<Task<string>> explainLoss)
    {
        (this.stream, this.explainLoss) = (stream, explainLoss);
        Threads.Start("driver reader", Read);
        Threads.Start("driver writer", Write);
    }

    /// <summary>Takes all frames but replies, in the order that they and replies arrived. It holds up the rest while it runs.</summary>
    public Action<DriverFrame, PayloadReader>? Received { get; set; }

    /// <summary>The cluster's, as of the last reply.</summary>
    public int Parallelism => parallelism;

    public bool IsOpen => !closing;

    /// <summary>Completes, with the reason, once the connection has ended.</summary>
    public Task<string> Lost => lost.Task;

    public long NewCall() => Interlocked.Increment(ref lastCall);

    /// <exception cref="SparkException">The command failed.</exception>
    /// <exception cref="FailureException">The driver has gone.</exception>
    public Task<PayloadReader> CallAsync(DriverCommand command, Fields? fields = null, long? call = null)
    {
        var (number, reply) = (call ?? NewCall(), new TaskCompletionSource<PayloadReader>(TaskCreationOptions.RunContinuationsAsynchronously));
        calls[number] = reply;
        Enqueue(command, number, fields);
        if (lost.Task.IsCompleted)
        {
            FailCalls();
        }

        return reply.Task;
    }

    /// <summary>Sends a command whose outcome does not matter.</summary>
    public void Send(DriverCommand command, Fields? fields = null) => Enqueue(command, 0, fields);

    public void Close(string why)
    {
        reason ??= why;
        closing = true;
        stream.Dispose();
    }

    public void Dispose() => Close("The Spark application was stopped.");

    private void Enqueue(DriverCommand command, long call, Fields? fields)
    {
        lock (outgoing)
        {
            if (!outgoing.IsAddingCompleted)
            {
                outgoing.Add((command, call, fields));
            }
        }
    }

    private void Write()
    {
        try
        {
            foreach (var (command, call, fields) in outgoing.GetConsumingEnumerable())
            {
                stream.Write((byte)command, fields is null ? default : fields.Body.Span, new Fields().Add(call).Body.Span);
            }
        }
        catch (Exception error) when (FrameStream.IsClosure(error))
        {
            stream.Dispose();
        }
    }

    private void Read()
    {
        try
        {
            while (true)
            {
                var (type, body) = stream.Read();
                if ((DriverFrame)type == DriverFrame.Reply)
                {
                    OnReply(body);
                }
                else
                {
                    Received?.Invoke((DriverFrame)type, body);
                }
            }
        }
        catch (Exception error)
        {
            // Whatever it was ends this application's jobs, and not the server.
            Close(FrameStream.IsClosure(error) ? "The Spark driver has gone." : $"The server could not follow its Spark driver: {error}");
        }

        lock (outgoing)
        {
            outgoing.CompleteAdding();
        }

        lost.SetResult($"{reason} {explainLoss().GetAwaiter().GetResult()}".TrimEnd());
        FailCalls();
    }

    private void OnReply(PayloadReader body)
    {
        var (call, cores, succeeded) = (body.Long(), body.Int(), body.Flag());
        parallelism = cores > 0 ? cores : parallelism;
        if (calls.TryRemove(call, out var reply))
        {
            _ = succeeded ? reply.TrySetResult(body) : reply.TrySetException(new SparkException(body.Text()));
        }
    }

    private void FailCalls()
    {
        foreach (var call in calls.Keys)
        {
            if (calls.TryRemove(call, out var reply))
            {
                reply.TrySetException(FailureException.Fatal(lost.Task.Result));
            }
        }
    }
}
