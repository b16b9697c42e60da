using Grpc.Core;

namespace JobServer.Harness.Tests.Support;

/// <summary>A fake harness's side of one stream. A read that gets nothing fails at the tests' deadline.</summary>
internal sealed class DuplexCall<TOut, TIn>(AsyncDuplexStreamingCall<TOut, TIn> call)
    where TIn : class
{
    public Task SendAsync(TOut message) => call.RequestStream.WriteAsync(message);

    public Task HalfCloseAsync() => call.RequestStream.CompleteAsync();

    public async Task<TIn> NextAsync()
    {
        var message = await TryNextAsync();
        if (message is null)
        {
            throw new InvalidOperationException("The stream has ended.");
        }

        return message;
    }

    /// <returns>Null if the stream ended with status OK.</returns>
    public async Task<TIn?> TryNextAsync()
    {
        var hasMessage = await call.ResponseStream.MoveNext().WaitAsync(Eventually.Deadline);
        return hasMessage ? call.ResponseStream.Current : null;
    }
}
