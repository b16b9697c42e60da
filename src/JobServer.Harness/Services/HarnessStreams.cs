using Google.Protobuf;
using Grpc.Core;
using JobServer.Harness.Transport;
using JobServer.Protocol;

namespace JobServer.Harness.Services;

/// <summary>What the control, data, state and logging streams have in common: how they are read, and what their end means.</summary>
internal static class HarnessStreams
{
    /// <summary>Serves one stream. A message that is too large or malformed fails the harness that sent it.</summary>
    /// <param name="name">What messages call the stream.</param>
    /// <param name="isEssential">Whether the harness is lost when the stream ends, however it ends.</param>
    public static async Task ServeAsync(ServerCallContext call, string name, bool isEssential, Func<SdkHarness, Task> serve)
    {
        var harness = AdmittedCall.HarnessOf(call);
        try
        {
            await serve(harness);
            if (isEssential)
            {
                harness.OnDisconnected($"it closed its {name} stream.");
            }
        }
        catch (MessageTooLargeException e)
        {
            harness.Fail(
                Failure.Types.Kind.Fatal,
                $"sent a message of {e.MessageBytes:N0} bytes on its {name} stream, but an element may have at most "
                + $"{harness.Job.Spec.MaxElementBytes:N0}. Make the elements smaller, or raise --max-element-size.");
            throw;
        }
        catch (Exception e) when (e is MalformedFrameException or InvalidDataException or InvalidProtocolBufferException)
        {
            harness.Fail(Failure.Types.Kind.Lost, $"broke the protocol on its {name} stream. {e.Message}");
            throw new RpcException(new Status(StatusCode.InvalidArgument, e.Message));
        }
        catch (Exception e) when (e is not RpcException)
        {
            if (isEssential)
            {
                harness.OnDisconnected(IsHangUp(e, call) ? $"its {name} stream broke." : $"its {name} stream failed. {e.Message}");
            }

            throw new RpcException(new Status(StatusCode.Internal, e.Message));
        }
    }

    /// <summary>Reads the next request. Stopping looks like the end of the stream, so that the call ends with status OK.</summary>
    /// <returns>False once the harness has ended its side, or <paramref name="stop"/> is cancelled.</returns>
    public static async ValueTask<bool> MoveNextUnlessStoppedAsync<T>(this IAsyncStreamReader<T> requests, CancellationToken stop)
    {
        try
        {
            return await requests.MoveNext(stop).ConfigureAwait(false);
        }
        catch (OperationCanceledException) when (stop.IsCancellationRequested)
        {
            return false;
        }
    }

    /// <summary>The library throws InvalidOperationException at whoever touches a call that its client has already reset.</summary>
    private static bool IsHangUp(Exception e, ServerCallContext call) =>
        e is IOException or OperationCanceledException || call.CancellationToken.IsCancellationRequested;
}
