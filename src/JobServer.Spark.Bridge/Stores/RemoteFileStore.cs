using System.Text.RegularExpressions;
using JobServer.Platform;
using JobServer.Spark.Bridge.Messages;
using JobServer.Storage;

namespace JobServer.Spark.Bridge.Stores;

/// <summary>
/// A folder that another process opens: a JVM through Hadoop (HadoopFiles.java), or the coordinator on its own disk
/// (<see cref="StoreServer"/>). Files move a chunk at a time. Any thread may call it, and calls block.
/// </summary>
/// <param name="folder">Kept as text, because only Hadoop can parse a URI such as <c>alluxio://zk@a:2181;b:2181/x</c>.</param>
/// <param name="send">Sends a request, and waits for its answer.</param>
public sealed partial class RemoteFileStore(string folder, Func<FileRequest, PayloadReader> send) : IFileStore
{
    internal const int ChunkBytes = 1 << 20;

    public string Location { get; } = PasswordInUri().Replace(folder, "********@");

    public void Upload(string localPath, string name)
    {
        using var file = File.OpenRead(localPath);
        RunTransfer(transfer => SendChunks(transfer, file, name));
    }

    public void Download(string name, string localPath)
    {
        try
        {
            using var file = File.Create(localPath);
            RunTransfer(transfer => ReceiveChunks(transfer, name, file));
        }
        catch
        {
            Folders.TryDelete(localPath);
            throw;
        }
    }

    public void Delete(string name) => DeleteAll([name]);

    public void DeleteAll(IReadOnlyList<string> names)
    {
        var undeleted = Execute(FileRequest.Delete(folder, names), "delete", "files").Read<UndeletedFiles>();
        if (undeleted.Names.Count > 0)
        {
            throw new UndeletedFilesException($"Could not delete files in {Location}: {HidePassword(undeleted.Error)}", undeleted.Names);
        }
    }

    public IReadOnlyDictionary<string, long> List()
    {
        var lengths = new Dictionary<string, long>();
        try
        {
            var listing = Execute(FileRequest.List(folder), "list", "the files").Read<FileListing>();
            foreach (var file in listing.Files)
            {
                lengths[file.Name] = file.Length;
            }
        }
        catch (FileNotFoundException)
        {
            // The folder does not exist until the first upload.
        }

        return lengths;
    }

    [GeneratedRegex(@"(?<=^[^/]+://[^/:@]*:)[^/@]*@")]
    private static partial Regex PasswordInUri();

    private string PathOf(string name) => folder.EndsWith('/') ? folder + name : $"{folder}/{name}";

    /// <summary>Hadoop's errors repeat the URI, with any password that is in it.</summary>
    private string HidePassword(string error) => error.Replace(folder, Location, StringComparison.Ordinal);

    /// <summary>Sends at least one chunk, since the first is what creates the file.</summary>
    private void SendChunks(string transfer, FileStream file, string name)
    {
        var buffer = new byte[Math.Min(file.Length, ChunkBytes)];
        bool isLast;
        do
        {
            var isFirst = file.Position == 0;
            var chunk = buffer.AsMemory(0, (int)Math.Min(buffer.Length, file.Length - file.Position));
            file.ReadExactly(chunk.Span);
            isLast = file.Position == file.Length;
            Execute(FileRequest.Write(transfer, PathOf(name), isFirst, isLast, chunk), "write", name);
        }
        while (!isLast);
    }

    private void ReceiveChunks(string transfer, string name, FileStream file)
    {
        FileChunk chunk;
        do
        {
            var request = FileRequest.Read(transfer, PathOf(name), isFirst: file.Position == 0);
            chunk = Execute(request, "read", name).Read<FileChunk>();
            file.Write(chunk.Bytes.Span);
        }
        while (!chunk.IsLast);
    }

    /// <summary>The other side keeps a file open during a transfer, so it has to be told of one that fails half way.</summary>
    private void RunTransfer(Action<string> moveChunks)
    {
        var transfer = Guid.NewGuid().ToString("N");
        try
        {
            moveChunks(transfer);
        }
        catch (IOException e) when (e is not FileNotFoundException)
        {
            Abandon(transfer);
            throw;
        }
    }

    private void Abandon(string transfer)
    {
        try
        {
            send(FileRequest.Abandon(transfer, folder));
        }
        catch (IOException)
        {
            // The other side has gone, and its open file with it. The caller gets the first failure.
        }
    }

    /// <returns>A reader that stands at the result of the operation.</returns>
    private PayloadReader Execute(FileRequest request, string verb, string name)
    {
        var answer = send(request);
        var header = answer.Read<FileAnswerHeader>();
        if (header.Status == FileAnswerStatus.Ok)
        {
            return answer;
        }

        var message = $"Could not {verb} {name} in {Location}: {HidePassword(header.Error)}";
        if (header.Status == FileAnswerStatus.NotFound)
        {
            throw new FileNotFoundException(message, name);
        }

        if (header.Status == FileAnswerStatus.NonRetryable)
        {
            throw new NonRetryableStoreException(message);
        }

        throw new IOException(message);
    }
}
