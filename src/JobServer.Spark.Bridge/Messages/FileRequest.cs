namespace JobServer.Spark.Bridge.Messages;

/// <summary>
/// One operation of a <see cref="Stores.RemoteFileStore"/>. The answer starts with a <see cref="FileAnswerHeader"/>. Other
/// projects only carry it, so its fields are internal.
/// </summary>
public sealed class FileRequest : IBridgeMessage<FileRequest>, IDriverCommand
{
    private FileRequest(FileOperation operation, string transfer, string path)
    {
        Operation = operation;
        Transfer = transfer;
        Path = path;
    }

    public DriverCommandKind Kind => DriverCommandKind.File;

    internal FileOperation Operation { get; }

    /// <summary>Ties together the chunks of one upload or download. It is empty for other operations.</summary>
    internal string Transfer { get; }

    internal string Path { get; }

    /// <summary>Sent only to write or to read.</summary>
    internal bool IsFirst { get; private init; }

    /// <summary>Sent only to write.</summary>
    internal bool IsLast { get; private init; }

    /// <summary>Sent only to write.</summary>
    internal ReadOnlyMemory<byte> Chunk { get; private init; }

    /// <summary>Sent only to delete. They name files in the folder <see cref="Path"/>.</summary>
    internal IReadOnlyList<string> Names { get; private init; } = [];

    public static FileRequest ReadFrom(PayloadReader reader)
    {
        var operation = (FileOperation)reader.ReadInt32();
        var transfer = reader.ReadText();
        var path = reader.ReadText();
        if (operation == FileOperation.Write)
        {
            var isFirst = reader.ReadFlag();
            var isLast = reader.ReadFlag();
            var chunk = reader.ReadRest();
            return Write(transfer, path, isFirst, isLast, chunk);
        }

        if (operation == FileOperation.Read)
        {
            return Read(transfer, path, isFirst: reader.ReadFlag());
        }

        if (operation == FileOperation.Delete)
        {
            return Delete(path, reader.ReadToEnd(reader.ReadText));
        }

        return new FileRequest(operation, transfer, path);
    }

    public void WriteTo(PayloadWriter writer)
    {
        writer.WriteInt32((int)Operation);
        writer.WriteText(Transfer);
        writer.WriteText(Path);
        if (Operation == FileOperation.Write)
        {
            writer.WriteFlag(IsFirst);
            writer.WriteFlag(IsLast);
            writer.WriteRest(Chunk);
        }
        else if (Operation == FileOperation.Read)
        {
            writer.WriteFlag(IsFirst);
        }
        else if (Operation == FileOperation.Delete)
        {
            foreach (var name in Names)
            {
                writer.WriteText(name);
            }
        }
    }

    internal static FileRequest Write(string transfer, string path, bool isFirst, bool isLast, ReadOnlyMemory<byte> chunk) =>
        new(FileOperation.Write, transfer, path) { IsFirst = isFirst, IsLast = isLast, Chunk = chunk };

    internal static FileRequest Read(string transfer, string path, bool isFirst) =>
        new(FileOperation.Read, transfer, path) { IsFirst = isFirst };

    internal static FileRequest Abandon(string transfer, string path) => new(FileOperation.Abandon, transfer, path);

    internal static FileRequest Delete(string folder, IReadOnlyList<string> names) =>
        new(FileOperation.Delete, "", folder) { Names = names };

    internal static FileRequest List(string folder) => new(FileOperation.List, "", folder);
}
