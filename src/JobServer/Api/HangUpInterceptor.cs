using Grpc.Core;
using Grpc.Core.Interceptors;

namespace JobServer.Api;

/// <summary>A write to a client that has just hung up can fail before the call's token is cancelled. That is no error of the server's.</summary>
internal sealed class HangUpInterceptor : Interceptor
{
    public override Task ServerStreamingServerHandler<TRequest, TResponse>(
        TRequest request, IServerStreamWriter<TResponse> responseStream, ServerCallContext context, ServerStreamingServerMethod<TRequest, TResponse> continuation) =>
        UnlessHungUpAsync(continuation(request, responseStream, context), context);

    public override Task DuplexStreamingServerHandler<TRequest, TResponse>(
        IAsyncStreamReader<TRequest> requestStream, IServerStreamWriter<TResponse> responseStream, ServerCallContext context, DuplexStreamingServerMethod<TRequest, TResponse> continuation) =>
        UnlessHungUpAsync(continuation(requestStream, responseStream, context), context);

    private static async Task UnlessHungUpAsync(Task call, ServerCallContext context)
    {
        try
        {
            await call;
        }
        catch (InvalidOperationException) when (context.GetHttpContext().RequestAborted.IsCancellationRequested)
        {
            // Nobody is left to tell.
        }
    }
}
