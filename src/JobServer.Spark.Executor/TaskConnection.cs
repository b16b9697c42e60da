using System.Collections.Concurrent;
using JobServer.Model;
using JobServer.Spark.Bridge.Connections;
using JobServer.Spark.Bridge.Messages;

namespace JobServer.Spark.Executor;

/// <summary>The worker's end of one attempt at a Spark task. TaskAttempt.java is the other end.</summary>
/// <remarks>
/// The JVM has only one thread for the task, which must never be stuck writing while the worker is stuck writing output. So a
/// thread here always drains the socket. Its queue stays small, because the JVM sends only the input that was asked for. One
/// thread at a time may call <see cref="ReadInput"/>, and any may call the rest. All calls block.
/// </remarks>
internal sealed class TaskConnection : IDisposable
{
    // The JVM fetches one batch of input while the worker processes another.
    private const int BatchesInFlight = 2;

    private readonly FrameConnection _stream;
    private readonly CancellationTokenSource _killed = new();
    private readonly BlockingCollection<InputFrame> _input = [];
    private readonly BlockingCollection<byte[]> _answers = [];

    // An answer does not name its request, so there is only one request at a time.
    private readonly Lock _requestLock = new();
    private bool _inputStarted;
    private bool _inputEnded;

    public TaskConnection(FrameConnection stream)
    {
        _stream = stream;
        Killed = _killed.Token;
        Threads.Start("task reader", DrainSocket);
    }

    /// <summary>Is cancelled when the JVM closes the socket, which it does however the Spark task ends.</summary>
    public CancellationToken Killed { get; }

    /// <summary>Appends the next block of input.</summary>
    /// <returns>False if there is no more.</returns>
    public bool ReadInput(ByteBuffer block, CancellationToken cancel)
    {
        if (!_inputStarted)
        {
            for (var i = 0; i < BatchesInFlight; i++)
            {
                Write(WorkerFrameKind.NextInput, []);
            }

            _inputStarted = true;
        }

        while (!_inputEnded)
        {
            var frame = _input.Take(cancel);
            switch (frame.Kind)
            {
                case WorkerFrameKind.Block:
                    block.Write(frame.Buffer.AsSpan(0, frame.Length));
                    BufferPool.Return(frame.Buffer);
                    return true;
                case WorkerFrameKind.BatchEnd:
                    Write(WorkerFrameKind.NextInput, []);
                    break;
                case WorkerFrameKind.InputEnd:
                    _inputEnded = true;
                    break;
            }
        }

        return false;
    }

    public void WriteOutput(int bucket, ReadOnlySpan<byte> block)
    {
        Span<byte> header = stackalloc byte[OutputHeader.Size];
        new OutputHeader(bucket).WriteTo(header);
        Write(WorkerFrameKind.Output, block, header);
    }

    /// <summary>Has the JVM carry out a request on a Hadoop file system.</summary>
    public PayloadReader RequestFile(FileRequest request, CancellationToken cancel) => Request(WorkerFrameKind.File, request, cancel);

    /// <exception cref="FileNotFoundException">The task's step was not given this broadcast.</exception>
    public void FetchBroadcast(string name, Stream target, CancellationToken cancel)
    {
        for (var index = 0; ; index++)
        {
            var request = new BroadcastChunkRequest(name, index);
            var chunk = Request(WorkerFrameKind.BroadcastChunk, request, cancel).Read<BroadcastChunk>();
            if (chunk.ChunkCount == 0)
            {
                throw new FileNotFoundException($"The task's step has no broadcast named {name}.");
            }

            target.Write(chunk.Bytes.Span);
            if (index + 1 >= chunk.ChunkCount)
            {
                return;
            }
        }
    }

    public void Succeed() => WriteLastFrame(WorkerFrameKind.Done, []);

    public void Fail(TaskFailure failure) => WriteLastFrame(WorkerFrameKind.Failed, PayloadWriter.Encode(failure).Span);

    public void Dispose() => _stream.Dispose();

    private PayloadReader Request(WorkerFrameKind kind, IBridgeMessage request, CancellationToken cancel)
    {
        var body = PayloadWriter.Encode(request);
        lock (_requestLock)
        {
            // After a cancelled request, the next answer in the queue would be the one to that request.
            cancel.ThrowIfCancellationRequested();
            Write(kind, body.Span);
            return new PayloadReader(_answers.Take(cancel));
        }
    }

    /// <summary>Waits for the JVM to close first. Closing a socket with unread input resets it, which could lose the frame.</summary>
    private void WriteLastFrame(WorkerFrameKind kind, ReadOnlySpan<byte> body)
    {
        Write(kind, body);
        Killed.WaitHandle.WaitOne();
    }

    private void Write(WorkerFrameKind kind, ReadOnlySpan<byte> body, ReadOnlySpan<byte> prefix = default)
    {
        try
        {
            _stream.Write((byte)kind, body, prefix);
        }
        catch (Exception e) when (FrameConnection.IsClosure(e))
        {
            // Callers look at Killed to tell a kill from a failure, so this waits until the reading thread has set it.
            _stream.Dispose();
            Killed.WaitHandle.WaitOne();
            throw new OperationCanceledException("Spark has ended the task.", e, Killed);
        }
    }

    private void DrainSocket()
    {
        try
        {
            while (true)
            {
                ReceiveFrame();
            }
        }
        catch (Exception e) when (FrameConnection.IsClosure(e))
        {
            _killed.Cancel();
        }
    }

    private void ReceiveFrame()
    {
        var header = _stream.ReadHeader();
        var kind = (WorkerFrameKind)header.Kind;
        var buffer = kind == WorkerFrameKind.Block ? BufferPool.Rent(header.Length) : GC.AllocateUninitializedArray<byte>(header.Length);
        _stream.ReadBody(buffer.AsSpan(0, header.Length));
        if (kind == WorkerFrameKind.Answer)
        {
            _answers.Add(buffer);
        }
        else
        {
            _input.Add(new InputFrame(kind, buffer, header.Length));
        }
    }

    /// <param name="Buffer">For a block, it is rented, and may be longer than the block.</param>
    private readonly record struct InputFrame(WorkerFrameKind Kind, byte[] Buffer, int Length);
}
