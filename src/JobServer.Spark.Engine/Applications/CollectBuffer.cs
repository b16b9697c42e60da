using System.Buffers.Binary;
using JobServer.Model;
using JobServer.Platform;
using JobServer.Spark.Bridge.Messages;

namespace JobServer.Spark.Engine.Applications;

/// <summary>Puts together the blocks of one collect. CollectFunction.java is the other side.</summary>
/// <remarks>
/// A task sends all but its last megabyte ahead, as overflow, before anyone knows whether Spark will accept that attempt. So the
/// overflow of each attempt goes to a file of its own, and is read only if the result names that attempt. Retries and speculation
/// therefore add nothing twice. The driver's reading thread appends, and the collecting thread then reads.
/// </remarks>
internal sealed class CollectBuffer(string scratchFolder) : IDisposable
{
    private readonly Lock _lock = new();
    private readonly Dictionary<string, FileStream> _overflowByAttempt = [];
    private Exception? _diskError;
    private bool _closed;

    /// <summary>Does not throw for a full disk, since that would end the connection which all jobs share.</summary>
    public void Append(string attempt, ReadOnlySpan<byte> overflow)
    {
        lock (_lock)
        {
            if (_closed || _diskError is not null)
            {
                return;
            }

            try
            {
                FileOf(attempt).Write(overflow);
            }
            catch (Exception e) when (e is IOException or UnauthorizedAccessException)
            {
                _diskError = e;
            }
        }
    }

    /// <param name="consume">Takes each block, whose bytes are valid only during the call.</param>
    /// <exception cref="FailureException">Some overflow could not be written.</exception>
    public void ReadBlocks(CollectResult result, Action<ReadOnlySpan<byte>> consume, CancellationToken cancel)
    {
        // An attempt that lost may still be sending. Once this is set, it changes nothing, so the rest needs no lock.
        lock (_lock)
        {
            _closed = true;
        }

        if (_diskError is not null)
        {
            var message = $"The server could not keep collected data in {scratchFolder}: {_diskError.Message}";
            throw new FailureException(Protocol.Failure.Types.Kind.Runner, message, _diskError);
        }

        foreach (var task in result.Tasks)
        {
            if (_overflowByAttempt.TryGetValue(task.Attempt, out var file))
            {
                // A block may start in the overflow and end in the last bytes.
                file.Write(task.LastBytes.Span);
                ReadFromFile(file, consume, cancel);
            }
            else
            {
                ReadFromMemory(task.LastBytes, consume);
            }
        }
    }

    public void Dispose()
    {
        lock (_lock)
        {
            _closed = true;
            foreach (var file in _overflowByAttempt.Values)
            {
                file.Dispose();
            }
        }
    }

    private static void ReadFromMemory(ReadOnlyMemory<byte> bytes, Action<ReadOnlySpan<byte>> consume)
    {
        var blocks = new PayloadReader(bytes);
        while (!blocks.AtEnd)
        {
            consume(blocks.ReadBytes().Span);
        }
    }

    private static void ReadFromFile(FileStream file, Action<ReadOnlySpan<byte>> consume, CancellationToken cancel)
    {
        using var block = new ByteBuffer();
        Span<byte> length = stackalloc byte[sizeof(int)];
        file.Position = 0;
        while (file.Position < file.Length)
        {
            cancel.ThrowIfCancellationRequested();
            file.ReadExactly(length);
            file.ReadExactly(block.Extend(BinaryPrimitives.ReadInt32BigEndian(length)));
            consume(block.Span);
            block.Clear();
        }
    }

    private FileStream FileOf(string attempt)
    {
        if (!_overflowByAttempt.TryGetValue(attempt, out var file))
        {
            var path = Folders.NewFilePath(scratchFolder);
            file = new FileStream(path, FileMode.CreateNew, FileAccess.ReadWrite, FileShare.None, bufferSize: 0, FileOptions.DeleteOnClose);
            _overflowByAttempt[attempt] = file;
        }

        return file;
    }
}
