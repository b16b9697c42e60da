using System.Text.RegularExpressions;
using JobServer.Platform;
using JobServer.Spark.Bridge.Connections;
using JobServer.Storage;

namespace JobServer.Spark.Bridge.Stores;

/// <summary>A request is one of these, the name of its transfer, a path, and what is listed here. An answer starts with a <see cref="FileStatus"/>.</summary>
public enum FileOperation
{
    /// <summary>Whether it is the first chunk, whether the last, and the chunk.</summary>
    Write = 1,

    /// <summary>Whether it is the first chunk. Answers whether it is the last, and the chunk.</summary>
    Read,
    Abandon,
    Delete,

    /// <summary>Answers each file's name and length.</summary>
    List,
}

public enum FileStatus
{
    Ok,
    NotFound,
    Failed,
}

/// <summary>A folder that somebody else opens: a JVM through Hadoop, or the coordinator on its own disk.</summary>
/// <param name="folder">Kept as text, as a URI such as <c>alluxio://zk@a:2181;b:2181/x</c> is Hadoop's to parse.</param>
/// <param name="ask">Sends a request, and waits for its answer.</param>
public sealed partial class RemoteFileStore(string folder, Func<Fields, PayloadReader> ask) : IFileStore
{
    public const int ChunkBytes = 1 << 20;

    public string Location { get; } = Password().Replace(folder, "********@");

    public void Upload(string localPath, string name)
    {
        using var file = File.OpenRead(localPath);
        var chunk = new byte[Math.Min(file.Length, ChunkBytes)];
        Transfer(transfer =>
        {
            var first = file.Position == 0;
            var length = (int)Math.Min(chunk.Length, file.Length - file.Position);
            file.ReadExactly(chunk, 0, length);
            var last = file.Position == file.Length;
            Ask(Request(FileOperation.Write, transfer, name).Add(first).Add(last).Rest(chunk.AsSpan(0, length)), "write", name);
            return last;
        });
    }

    public void Download(string name, string localPath)
    {
        try
        {
            using var file = File.Create(localPath);
            Transfer(transfer =>
            {
                var answer = Ask(Request(FileOperation.Read, transfer, name).Add(file.Position == 0), "read", name);
                var last = answer.Flag();
                file.Write(answer.Rest().Span);
                return last;
            });
        }
        catch
        {
            Folders.TryDelete(localPath);
            throw;
        }
    }

    public void Delete(string name)
    {
        try
        {
            Ask(Request(FileOperation.Delete, "", name), "delete", name);
        }
        catch (FileNotFoundException)
        {
            // Some file systems throw where others return false.
        }
    }

    public IReadOnlyDictionary<string, long> List()
    {
        var files = new Dictionary<string, long>();
        try
        {
            for (var answer = Ask(Request(FileOperation.List, "", null), "list", "the files"); !answer.AtEnd;)
            {
                files[answer.Text()] = answer.Long();
            }
        }
        catch (FileNotFoundException)
        {
            // The first upload makes the folder.
        }

        return files;
    }

    [GeneratedRegex(@"(?<=^[^/]+://[^/:@]*:)[^/@]*@")]
    private static partial Regex Password();

    private Fields Request(FileOperation operation, string transfer, string? name) =>
        new Fields().Add((int)operation).Add(transfer).Add(name is null ? folder : folder.EndsWith('/') ? folder + name : $"{folder}/{name}");

    private void Transfer(Func<string, bool> nextChunkIsLast)
    {
        var transfer = Guid.NewGuid().ToString("N");
        try
        {
            while (!nextChunkIsLast(transfer))
            {
            }
        }
        catch (IOException error) when (error is not FileNotFoundException)
        {
            Abandon(transfer);
            throw;
        }
    }

    private void Abandon(string transfer)
    {
        try
        {
            ask(Request(FileOperation.Abandon, transfer, null));
        }
        catch (IOException)
        {
            // The other side has gone, and its open file with it.
        }
    }

    private PayloadReader Ask(Fields request, string verb, string name)
    {
        var answer = ask(request);
        var status = (FileStatus)answer.Int();
        if (status == FileStatus.Ok)
        {
            return answer;
        }

        var message = $"Could not {verb} {name} in {Location}: {answer.Text().Replace(folder, Location, StringComparison.Ordinal)}";
        throw status == FileStatus.NotFound ? new FileNotFoundException(message, name) : new IOException(message);
    }
}
