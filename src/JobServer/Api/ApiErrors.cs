using Grpc.Core;
using Microsoft.AspNetCore.Http;

namespace JobServer.Api;

/// <summary>Makes the errors with which the server's gRPC APIs answer their clients.</summary>
internal static class ApiErrors
{
    // An error's text travels in a header, and clients drop a response whose headers are over 8 KiB.
    private const int MaxEncodedLength = 7000;

    // gRPC percent-encodes the text, so an escaped byte takes three characters, as in "%0A".
    private const int EscapedByteLength = 3;

    /// <summary>Makes an error for a service to throw. A message that is too long for gRPC is cut short.</summary>
    public static RpcException Create(StatusCode code, string message) => new(new Status(code, FitInHeader(message)));

    /// <summary>Answers a gRPC call with an error, from middleware that runs before the services.</summary>
    public static void WriteTo(HttpResponse response, StatusCode code, string message)
    {
        response.ContentType = "application/grpc";
        response.Headers.GrpcStatus = $"{(int)code}";
        response.Headers.GrpcMessage = Uri.EscapeDataString(message);
    }

    private static string FitInHeader(string message)
    {
        var length = LengthThatFits(message);
        if (length == message.Length)
        {
            return message;
        }

        // The cut is at the end of a line, unless that would lose half the text.
        var lineEnd = message.LastIndexOf('\n', length);
        if (lineEnd > length / 2)
        {
            length = lineEnd;
        }

        return $"{message[..length]}\n... and more than gRPC can carry. The job server's log has it all.";
    }

    private static int LengthThatFits(string message)
    {
        var length = 0;
        var encodedLength = 0;
        foreach (var rune in message.EnumerateRunes())
        {
            var isSentAsItIs = rune.Value is >= ' ' and <= '~' and not '%';
            encodedLength += isSentAsItIs ? 1 : EscapedByteLength * rune.Utf8SequenceLength;
            if (encodedLength > MaxEncodedLength)
            {
                break;
            }

            length += rune.Utf16SequenceLength;
        }

        return length;
    }
}
