using Grpc.Core;

namespace JobServer.Harness.Transport;

/// <summary>A caller announced a message that is larger than its limit.</summary>
internal sealed class MessageTooLargeException(long messageBytes)
    : RpcException(new Status(StatusCode.ResourceExhausted, $"A message of {messageBytes:N0} bytes is too large."))
{
    public long MessageBytes { get; } = messageBytes;
}

/// <summary>A caller sent bytes that are not whole, uncompressed gRPC messages.</summary>
internal sealed class MalformedFrameException(string message) : RpcException(new Status(StatusCode.InvalidArgument, message), message);
