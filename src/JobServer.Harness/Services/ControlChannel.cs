using System.Collections.Concurrent;
using System.Diagnostics.CodeAnalysis;
using Grpc.Core;
using JobServer.Harness.Transport;
using JobServer.Protocol.Fn;

namespace JobServer.Harness.Services;

/// <summary>The control stream of one harness. It sends instructions, from any thread, and matches the responses to them.</summary>
[SuppressMessage("Design", "CA1001", Justification = "Close disposes the outbox.")]
internal sealed class ControlChannel(SdkHarness harness)
{
    /// <summary>Instructions are few and small, so their senders never wait for room, and their size does not count.</summary>
    private readonly Outbox<InstructionRequest> _outbox = new(sizeOf: _ => 0);
    private readonly TaskCompletionSource _connected = new(TaskCreationOptions.RunContinuationsAsynchronously);
    private readonly ConcurrentDictionary<long, TaskCompletionSource<InstructionResponse>> _pendingCalls = new();
    private volatile Exception? _closeReason;

    /// <summary>Completes when the harness opens its control stream.</summary>
    public Task Connected => _connected.Task;

    public Task ServeAsync(
        IAsyncStreamReader<InstructionResponse> responses, IServerStreamWriter<InstructionRequest> instructions, ServerCallContext call)
    {
        // Python's boot program restarts a crashed harness under its old id, but that harness's bundles and caches are gone.
        if (!_connected.TrySetResult())
        {
            throw new RpcException(new Status(StatusCode.AlreadyExists, "This worker id has had a control stream already."));
        }

        return _outbox.ServeAsync(instructions, call, () => ReadResponsesAsync(responses));
    }

    /// <summary>Sends an instruction. Its response goes to the bundle with that number, or is dropped if there is none.</summary>
    public void Send(long instructionNumber, InstructionRequest request)
    {
        request.InstructionId = InstructionIds.Format(instructionNumber, harness.InstructionSecret);
        _outbox.Send(request);
    }

    /// <summary>Sends an instruction and waits for its response. If the harness ends first, this throws the reason.</summary>
    public async Task<InstructionResponse> CallAsync(InstructionRequest request, CancellationToken cancel)
    {
        var number = harness.Job.Registry.NextInstructionNumber();
        var response = new TaskCompletionSource<InstructionResponse>(TaskCreationOptions.RunContinuationsAsynchronously);
        _pendingCalls[number] = response;
        try
        {
            // This is checked after the call has been added, so that a Close on another thread cannot miss it.
            if (_closeReason is { } reason)
            {
                throw reason;
            }

            Send(number, request);
            return await response.Task.WaitAsync(cancel);
        }
        finally
        {
            _pendingCalls.TryRemove(number, out _);
        }
    }

    /// <summary>Fails the calls that are waiting, and all later ones.</summary>
    public void Close(Exception reason)
    {
        _closeReason = reason;
        _outbox.Dispose();
        foreach (var response in _pendingCalls.Values)
        {
            response.TrySetException(reason);
        }
    }

    private async Task ReadResponsesAsync(IAsyncStreamReader<InstructionResponse> responses)
    {
        while (await responses.MoveNextUnlessStoppedAsync(harness.Stopping))
        {
            OnResponse(responses.Current);
        }
    }

    private void OnResponse(InstructionResponse response)
    {
        var number = InstructionIds.NumberOf(response.InstructionId);
        if (!harness.Job.Registry.WasIssued(number))
        {
            throw new InvalidDataException("It answered an instruction that was never sent.");
        }

        if (_pendingCalls.TryGetValue(number, out var pending))
        {
            pending.TrySetResult(response);
        }
        else
        {
            harness.FindBundle(number)?.OnResponse(response);
        }
    }
}
