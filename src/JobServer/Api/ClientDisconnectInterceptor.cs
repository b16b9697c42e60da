using Grpc.Core;
using Grpc.Core.Interceptors;

namespace JobServer.Api;

/// <summary>
/// Keeps a client that disconnects from a stream out of the server's log. A write to such a client can throw before the call's
/// token is cancelled, and gRPC would log that as an error of the server's.
/// </summary>
internal sealed class ClientDisconnectInterceptor : Interceptor
{
    public override Task ServerStreamingServerHandler<TRequest, TResponse>(
        TRequest request,
        IServerStreamWriter<TResponse> responseStream,
        ServerCallContext context,
        ServerStreamingServerMethod<TRequest, TResponse> continuation)
    {
        var call = continuation(request, responseStream, context);
        return IgnoreDisconnectAsync(call, context);
    }

    public override Task DuplexStreamingServerHandler<TRequest, TResponse>(
        IAsyncStreamReader<TRequest> requestStream,
        IServerStreamWriter<TResponse> responseStream,
        ServerCallContext context,
        DuplexStreamingServerMethod<TRequest, TResponse> continuation)
    {
        var call = continuation(requestStream, responseStream, context);
        return IgnoreDisconnectAsync(call, context);
    }

    private static async Task IgnoreDisconnectAsync(Task call, ServerCallContext context)
    {
        try
        {
            await call;
        }
        catch (InvalidOperationException) when (context.GetHttpContext().RequestAborted.IsCancellationRequested)
        {
            // The client has gone, so there is nobody to send the error to.
        }
    }
}
