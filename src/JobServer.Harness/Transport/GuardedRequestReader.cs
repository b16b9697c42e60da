using System.IO.Pipelines;
using System.Runtime.CompilerServices;
using Grpc.Core;
using Microsoft.AspNetCore.Http.Features;

namespace JobServer.Harness.Transport;

/// <summary>
/// Stands between the body of one request and the gRPC library. It applies the caller's size limit, which differs from job to job
/// whereas the library has one for each service, and it keeps the call's handler off the connection's thread.
/// </summary>
/// <remarks>The library consumes only whole messages, so every read starts at a frame header.</remarks>
/// <param name="mayUseConnectionThread">
/// Whether the handler may run on the thread that reads the socket, and so hold up every other stream of the connection. That pays for
/// state, where the harness is waiting for the answer. The handler of data may spill to disk, and must not hold up state meanwhile.
/// </param>
internal sealed class GuardedRequestReader(PipeReader body, long maxMessageBytes, bool mayUseConnectionThread)
    : PipeReader, IRequestBodyPipeFeature
{
    private long _reads;

    public PipeReader Reader => this;

    /// <summary>Grows whenever bytes arrive, even in the middle of a message. Any thread may read it.</summary>
    public long Reads => Volatile.Read(ref _reads);

    [AsyncMethodBuilder(typeof(PoolingAsyncValueTaskMethodBuilder<>))]
    public override async ValueTask<ReadResult> ReadAsync(CancellationToken cancellationToken = default)
    {
        var read = await body.ReadAsync(cancellationToken).ConfigureAwait(false);
        if (Trampoline.OnConnectionThread && !mayUseConnectionThread)
        {
            // Kestrel has one scheduler for all streams, so this one was resumed here too. This is its only change of thread.
            await Task.CompletedTask.ConfigureAwait(ConfigureAwaitOptions.ForceYielding);
        }

        Trampoline.ClearWriteLoopContext();
        Check(read);
        return read;
    }

    public override bool TryRead(out ReadResult result)
    {
        if (!body.TryRead(out result))
        {
            return false;
        }

        Check(result);
        return true;
    }

    public override void AdvanceTo(SequencePosition consumed) => AdvanceTo(consumed, consumed);

    public override void AdvanceTo(SequencePosition consumed, SequencePosition examined)
    {
        // This may flush a window update to the connection.
        body.AdvanceTo(consumed, examined);
        Trampoline.ClearWriteLoopContext();
    }

    public override void CancelPendingRead() => body.CancelPendingRead();

    public override void Complete(Exception? exception = null) => body.Complete(exception);

    private void Check(in ReadResult read)
    {
        _reads++;
        var problem = FindProblem(read);
        if (problem is not null)
        {
            // The library will not see this read, so it cannot end it.
            body.AdvanceTo(read.Buffer.Start);
            throw problem;
        }
    }

    private RpcException? FindProblem(in ReadResult read)
    {
        var input = read.Buffer;
        var hasHeader = GrpcFrameHeader.TryRead(input, out var header);
        if (header.IsCompressed)
        {
            return new MalformedFrameException("A message is compressed, or is not a gRPC frame.");
        }

        if (header.MessageBytes > Math.Min(maxMessageBytes, Array.MaxLength))
        {
            return new MessageTooLargeException(header.MessageBytes);
        }

        var hasMessage = hasHeader && input.Length >= GrpcFrameHeader.Size + header.MessageBytes;
        if (read.IsCompleted && !input.IsEmpty && !hasMessage)
        {
            return new MalformedFrameException("The stream ended in the middle of a message.");
        }

        return null;
    }
}
