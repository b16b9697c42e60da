using Grpc.Core;
using Microsoft.AspNetCore.Http;

namespace JobServer.Api;

/// <summary>Errors that a gRPC client can receive.</summary>
internal static class Statuses
{
    // The text travels in a header, and clients drop a response whose headers are over 8 KiB.
    private const int MaxEncodedLength = 7000;

    public static RpcException Error(StatusCode code, string message) => new(new Status(code, Fit(message)));

    /// <summary>Answers a gRPC call before it reaches a service.</summary>
    public static void Refuse(HttpResponse response, StatusCode code, string message)
    {
        response.ContentType = "application/grpc";
        response.Headers.GrpcStatus = $"{(int)code}";
        response.Headers.GrpcMessage = Uri.EscapeDataString(message);
    }

    private static string Fit(string message)
    {
        var (kept, encoded) = (0, 0);
        foreach (var rune in message.EnumerateRunes())
        {
            encoded += rune.Value is >= ' ' and <= '~' and not '%' ? 1 : 3 * rune.Utf8SequenceLength;
            if (encoded > MaxEncodedLength)
            {
                var cut = message.LastIndexOf('\n', kept) is var end && end > kept / 2 ? end : kept;
                return $"{message[..cut]}\n... and more than gRPC can carry. The job server's log has it all.";
            }

            kept += rune.Utf16SequenceLength;
        }

        return message;
    }
}
