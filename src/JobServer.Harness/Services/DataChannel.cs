using Grpc.Core;
using JobServer.Harness.Transport;

namespace JobServer.Harness.Services;

/// <summary>The data stream that a harness's bundles share. It parses <c>Elements</c> messages in place.</summary>
internal sealed class DataChannel(SdkHarness harness) : IDisposable
{
    private GrpcCall? _call;

    public Outbox Outbox { get; } = new();

    /// <summary>Grows whenever bytes arrive.</summary>
    public long Reads => _call?.Reads ?? 0;

    /// <summary>Completes when the harness has closed its data stream, or at once if it never opened one.</summary>
    public Task Ended { get; private set; } = Task.CompletedTask;

    public Task ServeAsync(GrpcCall call)
    {
        if (Interlocked.CompareExchange(ref _call, call, null) is not null)
        {
            return Task.FromException(new RpcException(new Status(StatusCode.AlreadyExists, "This worker id has had a data stream already.")));
        }

        return Ended = Outbox.ServeAsync(call, () => call.ReadAsync(harness.Job.MaxMessageBytes, OnElements, answers: false, harness.Closed));
    }

    public bool OnElements(ReadOnlySpan<byte> message)
    {
        for (var elements = new FieldReader(message); elements.Next();)
        {
            if (elements.Field is 1 or 2)
            {
                OnEntry(elements.Bytes, isTimers: elements.Field == 2);
            }
        }

        return true;
    }

    public void Dispose() => Outbox.Dispose();

    private void OnEntry(ReadOnlySpan<byte> entry, bool isTimers)
    {
        ReadOnlySpan<byte> instruction = default, transform = default, family = default, payload = default;
        var isLast = false;
        for (var fields = new FieldReader(entry); fields.Next();)
        {
            // Timers have their family in field 3, which moves the rest up by one.
            switch (isTimers || fields.Field < 3 ? fields.Field : fields.Field + 1)
            {
                case 1:
                    instruction = fields.Bytes;
                    break;
                case 2:
                    transform = fields.Bytes;
                    break;
                case 3:
                    family = fields.Bytes;
                    break;
                case 4:
                    payload = fields.Bytes;
                    break;
                case 5:
                    isLast = fields.Number != 0;
                    break;
            }
        }

        var number = InstructionIds.Number(instruction);
        if (!harness.Job.Registry.WasIssued(number))
        {
            throw new InvalidDataException("It sent data for a bundle that was never started.");
        }

        // Output may trail a bundle that has failed or been abandoned.
        harness.Find(number)?.OnOutput(isTimers, transform, family, payload, isLast);
    }
}
