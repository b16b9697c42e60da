using System.Buffers.Binary;
using System.Collections.Concurrent;
using JobServer.Model;
using JobServer.Spark.Bridge.Connections;

namespace JobServer.Spark.Executor;

/// <summary>
/// The worker's end of one Spark task. A thread of its own always drains the socket, so the JVM never waits to write. Input is
/// asked for ahead, a batch at a time. When the JVM closes the socket, the task is killed.
/// </summary>
internal sealed class TaskConnection : IDisposable
{
    private const int BatchesAhead = 2;

    private readonly FrameStream stream;
    private readonly CancellationTokenSource killed = new();
    private readonly BlockingCollection<(TaskFrame Type, byte[] Bytes, int Length)> input = [];
    private readonly BlockingCollection<byte[]> answers = [];
    private readonly Lock asking = new();
    private bool inputAskedFor;
    private bool inputEnded;

    public TaskConnection(FrameStream stream)
    {
        this.stream = stream;
        Killed = killed.Token;
        Threads.Start("task reader", Drain);
    }

    public CancellationToken Killed { get; }

    public bool ReadInput(ByteBuffer block, CancellationToken cancel)
    {
        for (var ahead = 0; !inputAskedFor && ahead < BatchesAhead; ahead++)
        {
            Write(TaskFrame.NextInput, default);
        }

        inputAskedFor = true;
        while (!inputEnded)
        {
            var (type, bytes, length) = input.Take(cancel);
            if (type == TaskFrame.Block)
            {
                block.Write(bytes.AsSpan(0, length));
                BufferPool.Return(bytes);
                return true;
            }

            inputEnded = type == TaskFrame.InputEnd;
            if (!inputEnded)
            {
                Write(TaskFrame.NextInput, default);
            }
        }

        return false;
    }

    public void WriteOutput(int bucket, ReadOnlySpan<byte> block)
    {
        Span<byte> prefix = stackalloc byte[4];
        BinaryPrimitives.WriteInt32BigEndian(prefix, bucket);
        Write(TaskFrame.Output, block, prefix);
    }

    public PayloadReader Ask(TaskFrame type, Fields request, CancellationToken cancel)
    {
        lock (asking)
        {
            cancel.ThrowIfCancellationRequested();
            Write(type, request.Body.Span);
            return new PayloadReader(answers.Take(cancel));
        }
    }

    public void FetchBroadcast(string name, Stream target, CancellationToken cancel)
    {
        for (int index = 0, chunks = 1; index < chunks; index++)
        {
            var answer = Ask(TaskFrame.BroadcastChunk, new Fields().Add(name).Add(index), cancel);
            chunks = answer.Int();
            target.Write(chunks > 0 ? answer.Rest().Span : throw new FileNotFoundException($"The task's step has no broadcast named {name}."));
        }
    }

    /// <summary>Sends the last frame, and waits for the JVM to hang up: closing with input unread could lose that frame.</summary>
    public void Finish(TaskFrame type, Fields fields)
    {
        Write(type, fields.Body.Span);
        Killed.WaitHandle.WaitOne();
    }

    public void Dispose() => stream.Dispose();

    private void Write(TaskFrame type, ReadOnlySpan<byte> body, ReadOnlySpan<byte> prefix = default)
    {
        try
        {
            stream.Write((byte)type, body, prefix);
        }
        catch (Exception error) when (FrameStream.IsClosure(error))
        {
            stream.Dispose();
            Killed.WaitHandle.WaitOne();
            throw new OperationCanceledException("Spark has ended the task.", error, Killed);
        }
    }

    private void Drain()
    {
        try
        {
            while (true)
            {
                var (code, length) = stream.ReadHeader();
                var type = (TaskFrame)code;
                var bytes = type == TaskFrame.Block ? BufferPool.Rent(length) : GC.AllocateUninitializedArray<byte>(length);
                stream.ReadBody(bytes.AsSpan(0, length));
                if (type == TaskFrame.Answer)
                {
                    answers.Add(bytes);
                }
                else
                {
                    input.Add((type, bytes, length));
                }
            }
        }
        catch (Exception error) when (FrameStream.IsClosure(error))
        {
            killed.Cancel();
        }
    }
}
