using Grpc.Core;
using JobServer.Harness.Bundles;
using JobServer.Harness.Transport;
using JobServer.Protocol.Fn;

namespace JobServer.Harness.Services;

/// <summary>
/// The data stream that all the bundles of one harness share. They send through its <see cref="Outbox"/>, and it hands each entry that
/// arrives to its bundle, on the thread pool.
/// </summary>
internal sealed class DataChannel(SdkHarness harness) : IDisposable
{
    private GuardedRequestReader? _requests;

    public Outbox<RawMessage> Outbox { get; } = new(sizeOf: message => message.Length);

    /// <inheritdoc cref="GuardedRequestReader.Reads"/>
    public long Reads => _requests?.Reads ?? 0;

    /// <summary>Completes when the harness has closed its data stream, or at once if it never opened one.</summary>
    public Task Ended { get; private set; } = Task.CompletedTask;

    public Task ServeAsync(IAsyncStreamReader<RawMessage> requests, IServerStreamWriter<RawMessage> responses, ServerCallContext call)
    {
        var earlierStream = Interlocked.CompareExchange(ref _requests, AdmittedCall.Of(call).Requests, null);
        if (earlierStream is not null)
        {
            throw new RpcException(new Status(StatusCode.AlreadyExists, "This worker id has had a data stream already."));
        }

        Ended = Outbox.ServeAsync(responses, call, () => ReadAsync(requests));
        return Ended;
    }

    /// <summary>Takes an <c>Elements</c> message, from the stream or embedded in a bundle's response.</summary>
    public void OnElements(ReadOnlySpan<byte> message)
    {
        var fields = new ProtobufFieldReader(message);
        while (fields.MoveNext())
        {
            switch (fields.FieldNumber)
            {
                case Elements.DataFieldNumber:
                    OnEntry(ElementsEntry.ParseData(fields.Bytes));
                    break;
                case Elements.TimersFieldNumber:
                    OnEntry(ElementsEntry.ParseTimers(fields.Bytes));
                    break;
            }
        }
    }

    public void Dispose() => Outbox.Dispose();

    private async Task ReadAsync(IAsyncStreamReader<RawMessage> requests)
    {
        RawMessage.HandleIncomingWith(OnElements);
        var isOpen = true;
        while (isOpen)
        {
            isOpen = await requests.MoveNextUnlessStoppedAsync(harness.Closed);
        }
    }

    private void OnEntry(in ElementsEntry entry)
    {
        var number = InstructionIds.NumberOf(entry.InstructionId);
        if (!harness.Job.Registry.WasIssued(number))
        {
            throw new InvalidDataException("It sent data for a bundle that was never started.");
        }

        // Output may still arrive for a bundle that has failed, and is then dropped.
        harness.FindBundle(number)?.OnOutput(entry);
    }
}
