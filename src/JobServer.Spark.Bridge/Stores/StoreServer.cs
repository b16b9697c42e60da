using System.Collections.Concurrent;
using JobServer.Platform;
using JobServer.Spark.Bridge.Connections;
using JobServer.Storage;

namespace JobServer.Spark.Bridge.Stores;

/// <summary>Answers the <see cref="RemoteFileStore"/>s of executors from a store on this machine. Of a path, only the file's name counts.</summary>
/// <param name="scratchFolder">Holds files while they are on their way.</param>
public sealed class StoreServer(IFileStore store, string scratchFolder) : IDisposable
{
    private readonly ConcurrentDictionary<string, FileStream> transfers = [];
    private readonly ReaderWriterLockSlim serving = new();
    private bool closed;

    public Fields Serve(PayloadReader request)
    {
        var (operation, transfer, name) = ((FileOperation)request.Int(), request.Text(), Path.GetFileName(request.Text()));
        serving.EnterReadLock();
        try
        {
            return closed ? throw new IOException("The job has ended.") : Serve(operation, transfer, name, request);
        }
        catch (Exception error) when (error is IOException or UnauthorizedAccessException or ArgumentException)
        {
            End(transfer);
            return new Fields().Add((int)(error is FileNotFoundException ? FileStatus.NotFound : FileStatus.Failed)).Add(error.Message);
        }
        finally
        {
            serving.ExitReadLock();
        }
    }

    /// <summary>Waits for requests that are being served, so that no file appears after the job's folder is removed.</summary>
    public void Dispose()
    {
        serving.EnterWriteLock();
        closed = true;
        serving.ExitWriteLock();
        transfers.Keys.ToList().ForEach(End);
    }

    private Fields Serve(FileOperation operation, string transfer, string name, PayloadReader request)
    {
        var answer = new Fields().Add((int)FileStatus.Ok);
        switch (operation)
        {
            case FileOperation.Write:
                Write(transfer, name, request.Flag(), request.Flag(), request.Rest().Span);
                return answer;
            case FileOperation.Read:
                return Read(transfer, name, request.Flag(), answer);
            case FileOperation.Delete:
                store.Delete(name);
                return answer;
            case FileOperation.List:
                return store.List().Aggregate(answer, (fields, file) => fields.Add(file.Key).Add(file.Value));
            default:
                End(transfer);
                return answer;
        }
    }

    private void Write(string transfer, string name, bool first, bool last, ReadOnlySpan<byte> chunk)
    {
        var file = first ? transfers[transfer] = new FileStream(Folders.NewFilePath(scratchFolder), FileMode.CreateNew, FileAccess.Write, FileShare.Read, 0) : Open(transfer);
        file.Write(chunk);
        if (last)
        {
            file.Dispose();
            store.Upload(file.Name, name);
            End(transfer);
        }
    }

    private Fields Read(string transfer, string name, bool first, Fields answer)
    {
        if (first)
        {
            var path = Folders.NewFilePath(scratchFolder);
            store.Download(name, path);
            transfers[transfer] = File.OpenRead(path);
        }

        var file = Open(transfer);
        var chunk = new byte[Math.Min(RemoteFileStore.ChunkBytes, file.Length - file.Position)];
        file.ReadExactly(chunk);
        var last = file.Position == file.Length;
        if (last)
        {
            End(transfer);
        }

        return answer.Add(last).Rest(chunk);
    }

    private FileStream Open(string transfer) => transfers.GetValueOrDefault(transfer) ?? throw new IOException("The transfer was abandoned.");

    private void End(string transfer)
    {
        if (transfers.TryRemove(transfer, out var file))
        {
            file.Dispose();
            Folders.TryDelete(file.Name);
        }
    }
}
