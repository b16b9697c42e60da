using System.Collections.Concurrent;
using System.Diagnostics.CodeAnalysis;
using Grpc.Core;
using JobServer.Harness.Transport;
using JobServer.Protocol.Fn;

namespace JobServer.Harness.Services;

/// <summary>Sends a harness its instructions, and matches the responses to them.</summary>
[SuppressMessage("Design", "CA1001", Justification = "Close disposes the outbox.")]
internal sealed class ControlChannel(SdkHarness harness)
{
    private readonly Outbox _outbox = new();
    private readonly TaskCompletionSource _connected = new(TaskCreationOptions.RunContinuationsAsynchronously);
    private readonly ConcurrentDictionary<long, TaskCompletionSource<InstructionResponse>> _pending = new();
    private volatile Exception? _closed;

    public Task Connected => _connected.Task;

    public Task ServeAsync(GrpcCall call)
    {
        // Python's boot program restarts a crashed harness under its old id, but the bundles and caches are gone.
        if (!_connected.TrySetResult())
        {
            return Task.FromException(new RpcException(new Status(StatusCode.AlreadyExists, "This worker id has had a control stream already.")));
        }

        return _outbox.ServeAsync(call, () => call.ReadAsync(harness.Job.MaxMessageBytes, OnResponse, answers: false, harness.Stopping));
    }

    public void Send(long number, InstructionRequest request)
    {
        request.InstructionId = InstructionIds.Format(number, harness.InstructionSecret);
        _outbox.Send(Wire.Frame(request));
    }

    /// <summary>Throws what ended the harness, if it ends first.</summary>
    public async Task<InstructionResponse> CallAsync(InstructionRequest request, CancellationToken cancel)
    {
        var number = harness.Job.Registry.NextInstruction();
        var response = _pending[number] = new(TaskCreationOptions.RunContinuationsAsynchronously);
        try
        {
            if (_closed is { } cause)
            {
                throw cause;
            }

            Send(number, request);
            return await response.Task.WaitAsync(cancel);
        }
        finally
        {
            _pending.TryRemove(number, out _);
        }
    }

    public void Close(Exception cause)
    {
        _closed = cause;
        _outbox.Dispose();
        foreach (var response in _pending.Values)
        {
            response.TrySetException(cause);
        }
    }

    private bool OnResponse(ReadOnlySpan<byte> message)
    {
        var response = InstructionResponse.Parser.ParseFrom(message);
        var number = InstructionIds.Number(response.InstructionId);
        if (!harness.Job.Registry.WasIssued(number))
        {
            throw new InvalidDataException("It answered an instruction that was never sent.");
        }

        if (_pending.TryGetValue(number, out var waiting))
        {
            waiting.TrySetResult(response);
        }
        else
        {
            harness.Find(number)?.OnResponse(response);
        }

        return true;
    }
}
