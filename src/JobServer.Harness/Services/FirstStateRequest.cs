using System.Buffers;
using System.IO.Pipelines;
using JobServer.Harness.Transport;
using JobServer.Protocol.Fn;

namespace JobServer.Harness.Services;

/// <summary>What the start of a state stream shows about its caller, for <see cref="CallAdmissionMiddleware"/>.</summary>
/// <param name="InstructionSecret">The secret in the first request's instruction id, or null if there is no such id.</param>
/// <param name="StreamWasEmpty">The caller ended its side without sending a byte.</param>
internal readonly record struct FirstStateRequest(string? InstructionSecret, bool StreamWasEmpty)
{
    /// <summary>
    /// This much holds a request's first two fields, which are its own id and its instruction's. A caller that is not yet admitted gets
    /// no buffer for the rest.
    /// </summary>
    private const int MaxPeekedBytes = 256;

    /// <summary>Waits for the start of the first request, and leaves it unread.</summary>
    public static async Task<FirstStateRequest> PeekAsync(PipeReader body)
    {
        long examined = 0;
        while (true)
        {
            var read = await body.ReadAsync().ConfigureAwait(false);
            var input = read.Buffer;
            var start = StartOfMessage(input);
            if (start is not null || read.IsCompleted)
            {
                var first = new FirstStateRequest(FindSecret(start), input.IsEmpty);

                // The newest bytes stay unexamined, so that the next read does not wait for more.
                body.AdvanceTo(input.Start, input.GetPosition(examined));
                return first;
            }

            examined = input.Length;
            body.AdvanceTo(input.Start, input.End);
        }
    }

    /// <returns>Null if more bytes are needed.</returns>
    private static byte[]? StartOfMessage(in ReadOnlySequence<byte> input)
    {
        if (!GrpcFrameHeader.TryRead(input, out var header))
        {
            return null;
        }

        var wanted = Math.Min(header.MessageBytes, MaxPeekedBytes);
        var message = input.Slice(GrpcFrameHeader.Size);
        return message.Length < wanted ? null : message.Slice(0, wanted).ToArray();
    }

    private static string? FindSecret(ReadOnlySpan<byte> startOfRequest)
    {
        try
        {
            var fields = new ProtobufFieldReader(startOfRequest);
            while (fields.MoveNext())
            {
                if (fields.FieldNumber == StateRequest.InstructionIdFieldNumber)
                {
                    return InstructionIds.SecretOf(fields.Bytes);
                }
            }
        }
        catch (InvalidDataException)
        {
            // The bytes are not a request, or they end before the id.
        }

        return null;
    }
}
