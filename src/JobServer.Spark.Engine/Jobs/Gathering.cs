using System.Buffers.Binary;
using JobServer.Model;
using JobServer.Platform;
using JobServer.Spark.Bridge.Connections;

namespace JobServer.Spark.Engine.Jobs;

/// <summary>
/// The blocks of one Collect call. What overflows from each attempt goes to a file of its own, and counts only if the
/// reply names that attempt, so retries and speculation add nothing twice.
/// </summary>
internal sealed class Gathering(string scratchFolder) : IDisposable
{
    private readonly Lock gate = new();
    private readonly Dictionary<string, FileStream> attempts = [];
    private Exception? diskError;
    private bool closed;

    public void Append(string attempt, ReadOnlySpan<byte> bytes)
    {
        lock (gate)
        {
            try
            {
                if (!closed && diskError is null)
                {
                    if (!attempts.TryGetValue(attempt, out var file))
                    {
                        attempts[attempt] = file = new FileStream(Folders.NewFilePath(scratchFolder), FileMode.CreateNew, FileAccess.ReadWrite, FileShare.None, 0, FileOptions.DeleteOnClose);
                    }

                    file.Write(bytes);
                }
            }
            catch (Exception error) when (error is IOException or UnauthorizedAccessException)
            {
                diskError = error;
            }
        }
    }

    public void Deliver(PayloadReader reply, Action<ReadOnlySpan<byte>> consume, CancellationToken cancel)
    {
        lock (gate)
        {
            closed = true;
        }

        if (diskError is not null)
        {
            throw new FailureException(Protocol.Failure.Types.Kind.Runner, $"The server could not keep collected data in {scratchFolder}: {diskError.Message}", diskError);
        }

        using var block = new ByteBuffer();
        while (!reply.AtEnd)
        {
            var (overflow, rest) = (attempts.GetValueOrDefault(reply.Text()), reply.Bytes());
            if (overflow is null)
            {
                for (var blocks = new PayloadReader(rest); !blocks.AtEnd;)
                {
                    consume(blocks.Bytes().Span);
                }

                continue;
            }

            overflow.Write(rest.Span);
            for (overflow.Position = 0; overflow.Position < overflow.Length; block.Clear())
            {
                cancel.ThrowIfCancellationRequested();
                overflow.ReadExactly(block.Extend(4));
                var length = BinaryPrimitives.ReadInt32BigEndian(block.Span);
                overflow.ReadExactly(block.Extend(length));
                consume(block.Span[4..]);
            }
        }
    }

    public void Dispose()
    {
        lock (gate)
        {
            closed = true;
            attempts.Values.ToList().ForEach(file => file.Dispose());
        }
    }
}
