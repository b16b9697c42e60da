using System.Collections.Concurrent;
using JobServer.Platform;
using JobServer.Spark.Bridge.Messages;
using JobServer.Storage;

namespace JobServer.Spark.Bridge.Stores;

/// <summary>
/// Answers the <see cref="RemoteFileStore"/>s of executors from a store on the coordinator's machine. Different transfers may be
/// served by different threads at once.
/// </summary>
/// <param name="scratchFolder">Holds each file while it is on its way.</param>
public sealed class StoreServer(IFileStore store, string scratchFolder) : IDisposable
{
    private readonly ConcurrentDictionary<string, FileStream> _transfers = [];

    // Each request holds this as a reader, and Dispose takes it as the writer.
    private readonly ReaderWriterLockSlim _closeLock = new();
    private bool _closed;

    /// <summary>The answer for a request that could not be served.</summary>
    public static ReadOnlyMemory<byte> FailureAnswer(Exception error) =>
        PayloadWriter.Encode(new FileAnswerHeader(StatusOf(error), error.Message));

    /// <returns>The whole answer, which reports any failure of the disk.</returns>
    public ReadOnlyMemory<byte> Serve(FileRequest request)
    {
        _closeLock.EnterReadLock();
        try
        {
            if (_closed)
            {
                throw new NonRetryableStoreException("The job has ended.");
            }

            return Execute(request);
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException or ArgumentException)
        {
            EndTransfer(request.Transfer);
            return FailureAnswer(e);
        }
        finally
        {
            _closeLock.ExitReadLock();
        }
    }

    /// <summary>Waits for the requests that are being served, so that no file appears after the job's folder is removed.</summary>
    public void Dispose()
    {
        _closeLock.EnterWriteLock();
        _closed = true;
        _closeLock.ExitWriteLock();
        foreach (var transfer in _transfers.Keys)
        {
            EndTransfer(transfer);
        }
    }

    private static FileAnswerStatus StatusOf(Exception error)
    {
        if (error is FileNotFoundException)
        {
            return FileAnswerStatus.NotFound;
        }

        return StoreRetries.MayPass(error) ? FileAnswerStatus.Failed : FileAnswerStatus.NonRetryable;
    }

    private ReadOnlyMemory<byte> Execute(FileRequest request)
    {
        // Only the last part of the path is used, so a request cannot reach outside the store.
        var name = Path.GetFileName(request.Path);
        switch (request.Operation)
        {
            case FileOperation.Read:
                return PayloadWriter.Encode(FileAnswerHeader.Ok, Read(request, name));
            case FileOperation.List:
                var files = store.List().Select(file => new ListedFile(file.Key, file.Value)).ToList();
                return PayloadWriter.Encode(FileAnswerHeader.Ok, new FileListing(files));
            case FileOperation.Write:
                Write(request, name);
                break;
            case FileOperation.Delete:
                return PayloadWriter.Encode(FileAnswerHeader.Ok, Delete(request.Names));
            case FileOperation.Abandon:
                EndTransfer(request.Transfer);
                break;
        }

        return PayloadWriter.Encode(FileAnswerHeader.Ok);
    }

    private void Write(FileRequest request, string name)
    {
        if (request.IsFirst)
        {
            var path = Folders.NewFilePath(scratchFolder);
            _transfers[request.Transfer] = new FileStream(path, FileMode.CreateNew, FileAccess.Write, FileShare.Read, bufferSize: 0);
        }

        var file = FileOf(request.Transfer);
        file.Write(request.Chunk.Span);
        if (request.IsLast)
        {
            file.Dispose();
            store.Upload(file.Name, name);
            EndTransfer(request.Transfer);
        }
    }

    private FileChunk Read(FileRequest request, string name)
    {
        if (request.IsFirst)
        {
            var path = Folders.NewFilePath(scratchFolder);
            store.Download(name, path);
            _transfers[request.Transfer] = File.OpenRead(path);
        }

        var file = FileOf(request.Transfer);
        var bytes = new byte[Math.Min(RemoteFileStore.ChunkBytes, file.Length - file.Position)];
        file.ReadExactly(bytes);
        var isLast = file.Position == file.Length;
        if (isLast)
        {
            EndTransfer(request.Transfer);
        }

        return new FileChunk(isLast, bytes);
    }

    private UndeletedFiles Delete(IReadOnlyList<string> names)
    {
        try
        {
            store.DeleteAll(names);
            return new UndeletedFiles(Error: "", Names: []);
        }
        catch (UndeletedFilesException e)
        {
            return new UndeletedFiles(e.Message, e.Names);
        }
    }

    private FileStream FileOf(string transfer)
    {
        if (!_transfers.TryGetValue(transfer, out var file))
        {
            throw new IOException("The transfer was abandoned.");
        }

        return file;
    }

    private void EndTransfer(string transfer)
    {
        if (_transfers.TryRemove(transfer, out var file))
        {
            file.Dispose();
            Folders.TryDelete(file.Name);
        }
    }
}
