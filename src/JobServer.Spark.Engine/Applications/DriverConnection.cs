using System.Collections.Concurrent;
using JobServer.Model;
using JobServer.Model.Logging;
using JobServer.Spark.Bridge.Connections;
using JobServer.Spark.Bridge.Messages;
using Microsoft.Extensions.Logging;

namespace JobServer.Spark.Engine.Applications;

/// <summary>
/// Sends commands to a driver (Driver.java), many at a time, and pairs them with their replies. Any thread may call it. It has
/// one thread to read and one to write, so sending never blocks.
/// </summary>
internal sealed class DriverConnection : IDisposable
{
    private const long NoCall = 0;

    private readonly FrameConnection _stream;
    private readonly Func<Task<string>> _describeLoss;
    private readonly ILogger _log;
    private readonly BlockingCollection<OutgoingCommand> _outgoing = [];
    private readonly Lock _outgoingLock = new();
    private readonly ConcurrentDictionary<long, TaskCompletionSource<PayloadReader>> _pendingCalls = [];
    private readonly TaskCompletionSource<string> _ended = new(TaskCreationOptions.RunContinuationsAsynchronously);
    private long _lastCall;
    private volatile int _parallelism;
    private volatile string? _closeReason;

    /// <param name="describeLoss">Says what else is known once the connection has ended, such as the driver's last output.</param>
    public DriverConnection(FrameConnection stream, Func<Task<string>> describeLoss, ILogger log)
    {
        _stream = stream;
        _describeLoss = describeLoss;
        _log = log;
        Threads.Start("driver reader", ReadFrames);
        Threads.Start("driver writer", WriteCommands);
    }

    /// <summary>
    /// Takes what the driver passes on from executors. It is called on the reading thread, so a reply is not seen until every
    /// message that came before it has been handled.
    /// </summary>
    public Action<DriverFrameKind, ForwardedMessage>? OnForwarded { get; set; }

    /// <summary>Spark's default parallelism, as of the last reply that gave it.</summary>
    public int Parallelism => _parallelism;

    public bool IsOpen => _closeReason is null;

    /// <summary>Completes, with the reason, once the connection has ended.</summary>
    public Task<string> Ended => _ended.Task;

    /// <summary>For a caller that needs the number of its call, to label it or to cancel it.</summary>
    public long NewCall() => Interlocked.Increment(ref _lastCall);

    /// <summary>The command is encoded before this returns, so the caller may reuse its buffers.</summary>
    /// <returns>A reader that stands at the command's result.</returns>
    /// <exception cref="SparkException">The command failed.</exception>
    /// <exception cref="FailureException">The driver has gone.</exception>
    public Task<PayloadReader> CallAsync(IDriverCommand command, long? call = null)
    {
        var number = call ?? NewCall();
        var reply = new TaskCompletionSource<PayloadReader>(TaskCreationOptions.RunContinuationsAsynchronously);
        _pendingCalls[number] = reply;
        Enqueue(command, number);

        // If the connection ended before the call was added, the reading thread has missed it.
        if (Ended.IsCompleted)
        {
            FailPendingCalls();
        }

        return reply.Task;
    }

    /// <summary>Like <see cref="CallAsync"/>, but words a failure of the command for the job's user.</summary>
    /// <param name="purpose">Completes the sentence "Spark could not …".</param>
    /// <exception cref="FailureException">The command failed, or the driver has gone.</exception>
    public async Task ExecuteAsync(IDriverCommand command, string purpose)
    {
        try
        {
            await CallAsync(command);
        }
        catch (SparkException e)
        {
            throw new FailureException(Protocol.Failure.Types.Kind.Runner, $"Spark could not {purpose}: {e.Message}", e);
        }
    }

    /// <summary>Sends a command without waiting for it. If it fails, that is only logged.</summary>
    public void Send(IDriverCommand command) => Enqueue(command, NoCall);

    /// <param name="reason">The error that calls then fail with, unless the connection was closed before.</param>
    public void Close(string reason)
    {
        _closeReason ??= reason;
        _stream.Dispose();
    }

    public void Dispose() => Close("The Spark application was stopped.");

    private void Enqueue(IDriverCommand command, long call)
    {
        var body = PayloadWriter.Encode(new CommandHeader(call), command);
        lock (_outgoingLock)
        {
            if (!_outgoing.IsAddingCompleted)
            {
                _outgoing.Add(new OutgoingCommand(command.Kind, body));
            }
        }
    }

    private void WriteCommands()
    {
        try
        {
            foreach (var command in _outgoing.GetConsumingEnumerable())
            {
                _stream.Write((byte)command.Kind, command.Body.Span);
            }
        }
        catch (Exception e) when (FrameConnection.IsClosure(e))
        {
            // This wakes the reading thread, which reports the loss.
            _stream.Dispose();
        }
    }

    private void ReadFrames()
    {
        try
        {
            while (true)
            {
                OnFrame(_stream.Read());
            }
        }
        catch (Exception e) when (FrameConnection.IsClosure(e))
        {
            _log.Debug($"The connection to a Spark driver has ended: {e.Message}");
            Close("The Spark driver has gone.");
        }
        catch (Exception e)
        {
            // This is a bug, but it should end only this application's jobs, and not the server.
            var reason = $"The server could not follow its Spark driver: {e}";
            _log.Warn(reason);
            Close(reason);
        }

        lock (_outgoingLock)
        {
            _outgoing.CompleteAdding();
        }

        var details = _describeLoss().GetAwaiter().GetResult();
        _ended.SetResult($"{_closeReason} {details}".TrimEnd());
        FailPendingCalls();
    }

    private void OnFrame(BridgeFrame frame)
    {
        var kind = (DriverFrameKind)frame.Kind;
        if (kind == DriverFrameKind.Reply)
        {
            OnReply(new PayloadReader(frame.Body));
        }
        else
        {
            OnForwarded?.Invoke(kind, PayloadReader.Decode<ForwardedMessage>(frame.Body));
        }
    }

    private void OnReply(PayloadReader body)
    {
        var header = body.Read<ReplyHeader>();
        if (header.Parallelism > 0)
        {
            _parallelism = header.Parallelism;
        }

        if (header.Succeeded)
        {
            TakePendingCall(header.Call)?.TrySetResult(body);
            return;
        }

        var error = body.Read<CommandError>();
        if (TakePendingCall(header.Call) is { } reply)
        {
            reply.TrySetException(new SparkException(error.Text));
        }
        else
        {
            _log.Warn($"The Spark driver could not carry out a command that nothing waits for: {error.Text}");
        }
    }

    private TaskCompletionSource<PayloadReader>? TakePendingCall(long call) =>
        _pendingCalls.TryRemove(call, out var reply) ? reply : null;

    private void FailPendingCalls()
    {
        foreach (var call in _pendingCalls.Keys)
        {
            TakePendingCall(call)?.TrySetException(FailureException.Fatal(Ended.Result));
        }
    }

    private readonly record struct OutgoingCommand(DriverCommandKind Kind, ReadOnlyMemory<byte> Body);
}
